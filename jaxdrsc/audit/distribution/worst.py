"""The distribution of the study's ambiguity set that was found to break a schedule most often.

Its rate is a lower bound with a witness, not a proof: a worse distribution may exist.
"""

from dataclasses import dataclass

import numpy as np

from jaxdrsc.audit.distribution import witness
from jaxdrsc.audit.distribution.placement import placed_failures
from jaxdrsc.audit.index.draws import distinct_shapes, index_spread, with_normal_draws
from jaxdrsc.audit.index.failures import nearest_failures
from jaxdrsc.audit.index.resolution import sharpened_rates
from jaxdrsc.audit.index.strain import Strain, strain_of
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.study.model import Study
from jaxdrsc.study.parameters import Uncertainty
from jaxdrsc.uncertainty.ambiguity import safety_factor

# For each set: its witnesses, and the multiples of a failing score that they reach.
_SETS = {
    "moment": (witness.any_shape, (1.0,)),
    "symmetric": (witness.symmetric, (1.0, -1.0)),
    "unimodal": (witness.unimodal, (1.5,)),
}
_SEGMENT = np.linspace(0, 1, 13)
_DECISIVE_RADII = 1.5


@dataclass(frozen=True, eq=False)
class WorstDistribution:
    """A distribution of p with the study's mean and covariance, and how often it breaks `hour`.

    Row j of `points` has probability `probabilities[j]`. With a `mode`, that probability lies
    evenly along the segment from the mode to the point. A normal distribution has no `points`.
    With an `outage`, it is after that outage that the hour breaks.
    """

    violation_rate: float
    hour: int
    ambiguity: str
    points: np.ndarray | None
    probabilities: np.ndarray | None
    mode: np.ndarray | None
    uncertainty: Uncertainty
    outage: str | None = None

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.uncertainty.names

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """Draws of p, as rows."""
        rng = np.random.default_rng(seed)
        if self.points is None:
            return self.uncertainty.at_scores(rng.normal(size=(count, len(self.parameters))))
        ends = self.points[rng.choice(len(self.points), count, p=self.probabilities)]
        if self.mode is None:
            return ends
        return self.mode + rng.random((count, 1)) * (ends - self.mode)

    def __repr__(self) -> str:
        return f"WorstDistribution({self.ambiguity}: {self.violation_rate:.2%} in hour {self.hour})"


def worst_rates(
    study: Study, online: np.ndarray, power_mw: np.ndarray, progress: Progress = silent
) -> np.ndarray:
    """For each row, the highest probability of failure found over the study's ambiguity set.

    Under `moment`, m separate sites at distance d give m/(m + d²) with their nearest failures
    alone. The rate here is a little higher, since it reaches Marshall and Olkin's sharp bound.
    """
    if study.settings.uncertainty.ambiguity == "gaussian":
        study = with_normal_draws(study)
        counted = index_spread(study, online, power_mw, progress).violation_rate
        return sharpened_rates(study, online, power_mw, counted, progress).rate
    points = np.hstack([online, power_mw])
    _, first, kind = np.unique(points, axis=0, return_index=True, return_inverse=True)
    rates = []
    for number, row in enumerate(first):
        progress(f"auditing: the worst distribution for hour {number + 1} of {len(first)}")
        rates.append(_worst_witness(study, strain_of(study, online[row], power_mw[row]))[0])
    return np.array(rates)[kind]


def worst_distribution(
    study: Study,
    online: np.ndarray,
    power_mw: np.ndarray,
    hour: np.ndarray,
    progress: Progress = silent,
) -> WorstDistribution:
    """Over all rows, for any set but `gaussian`."""
    rows, best = dominant_rows(study, online, power_mw), None
    for number, row in enumerate(rows):
        progress(f"auditing: the worst distribution for hour {number + 1} of {len(rows)}")
        rate, found = _worst_witness(study, strain_of(study, online[row], power_mw[row]))
        if best is None or rate > best[0]:
            best = rate, found, int(hour[row])
    assert best is not None
    rate, found, worst_hour = best
    points = _parameters(study, found.scores)
    mode = None if found.mode is None else _parameters(study, found.mode)
    ambiguity = study.settings.uncertainty.ambiguity
    return WorstDistribution(
        rate, worst_hour, ambiguity, points, found.weights, mode, study.uncertainty
    )


def dominant_rows(study: Study, online: np.ndarray, power_mw: np.ndarray) -> np.ndarray:
    """Of rows that differ only in scale, the one with most output fails whenever another does."""
    shapes = distinct_shapes(study, online, power_mw)
    order = np.argsort(-shapes.scale, kind="stable")
    return np.sort(order[np.unique(shapes.kind[order], return_index=True)[1]])


def _worst_witness(study: Study, strain: Strain) -> tuple[float, witness.Witness]:
    """The rate is counted on the finished distribution, with the true index."""
    build, reaches = _SETS[study.settings.uncertainty.ambiguity]

    def positive(scores: np.ndarray) -> np.ndarray:
        return np.asarray(np.all(_parameters(study, scores) >= study.uncertainty.floor, axis=1))

    start = nearest_failures(strain)
    failures = start.nearest
    if 0 < start.distance < np.inf:
        failures = np.vstack([failures, placed_failures(strain, start, min(reaches) < 0)])
    failures = failures @ strain.basis.T
    # A far failure is left out if it needs a negative reactance. A near one decides the verdict,
    # so it stays, and is judged as the draws are: with the reactance raised to its floor.
    near = np.linalg.norm(failures, axis=1) <= _DECISIVE_RADII * safety_factor(study)
    near[len(start.nearest) :] = False
    failures = failures[near | np.all([positive(reach * failures) for reach in reaches], axis=0)]
    rated = [(_failure_rate(strain, found), found) for found in build(failures, positive)]
    return max(rated, key=lambda pair: pair[0])


def _failure_rate(strain: Strain, found: witness.Witness) -> float:
    """On a segment, a twelfth counts if both its ends fail."""

    def fails(scores: np.ndarray) -> np.ndarray:
        return strain.fails(strain.uncertainty.at_scores(scores))

    shares = fails(found.scores).astype(float)
    if found.mode is not None:
        for j in np.flatnonzero(shares + fails(found.mode[None])):
            along = fails(found.mode + _SEGMENT[:, None] * (found.scores[j] - found.mode))
            shares[j] = (along[1:] & along[:-1]).mean()
    return float(np.average(shares, weights=found.weights))


def _parameters(study: Study, scores: np.ndarray) -> np.ndarray:
    return study.uncertainty.mean + scores @ study.uncertainty.factor.T
