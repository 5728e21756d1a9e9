"""The distribution of the study's ambiguity set that was found to break a schedule most often.

Its rate is a lower bound with a witness, not a proof: a worse distribution may exist.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxdrsc.audit.distribution import witness
from jaxdrsc.audit.distribution.placement import placed_failures
from jaxdrsc.audit.index.draws import dominant_rows, draws_fail, with_normal_draws
from jaxdrsc.audit.index.failures import nearest_failures
from jaxdrsc.audit.index.limit_state import LimitState, limit_state
from jaxdrsc.audit.index.resolution import allowed_rate, violation_rates
from jaxdrsc.runtime.progress import Progress, silent
from jaxdrsc.runtime.threads import few_at_a_time
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.stability.worst_point.backends import backend_of
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.model import Study
from jaxdrsc.study.parameters import Uncertainty
from jaxdrsc.study.points import Points

# For each set: its witnesses, and the multiples of a failing score that they reach.
_SETS = {
    "moment": (witness.any_shape, (1.0,)),
    "symmetric": (witness.symmetric, (1.0, -1.0)),
    "unimodal": (witness.unimodal, (1.5,)),
}
_SEGMENT = np.linspace(0, 1, 13)
_DECISIVE_RADII = 1.5
# No other hour could fail more often by anything that a table would show.
_CERTAIN = 0.9995


@dataclass(frozen=True, eq=False)
class WorstDistribution:
    """A distribution of p with the study's mean and covariance, and how often it breaks `hour`.

    Row j of `points` has probability `probabilities[j]`. With a `mode`, that probability lies
    evenly along the segment from the mode to the point. A normal distribution has no `points`.
    With an `outage`, it is after that outage that the hour breaks. It is not `conclusive` if the
    search of any hour broke down, so that a low rate shows nothing.
    """

    violation_rate: float
    hour: int
    ambiguity: str
    points: np.ndarray | None
    probabilities: np.ndarray | None
    mode: np.ndarray | None
    uncertainty: Uncertainty
    outage: str | None = None
    conclusive: bool = True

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


class _Worst(NamedTuple):
    rate: float
    distribution: witness.Witness
    row: int
    place: int
    conclusive: bool = True


def worst_rates(study: Study, points: Points, progress: Progress = silent) -> np.ndarray:
    """For each row, the highest probability of failure found over the study's ambiguity set.

    It is 1 for a row whose search broke down.
    """
    if study.settings.uncertainty.ambiguity == "gaussian":
        return violation_rates(with_normal_draws(study), points, progress)[1].rate.max(axis=1)
    first, kind = points.distinct()
    found = (_worst(study, points, first[[i]], progress) for i in range(len(first)))
    return np.array([one.rate if one.conclusive else 1.0 for one in found])[kind]


def worst_distribution(
    study: Study, points: Points, hour: np.ndarray, progress: Progress = silent
) -> WorstDistribution:
    """Over all rows and contingencies, for any set but `gaussian`."""
    cases = contingencies(study)
    rate, (scores, weights, mode), row, place, conclusive = _worst(
        study, points, dominant_rows(cases[0], points), progress
    )
    return WorstDistribution(
        rate,
        int(hour[row]),
        study.settings.uncertainty.ambiguity,
        study.uncertainty.unfloored(scores),
        weights,
        None if mode is None else study.uncertainty.unfloored(mode),
        study.uncertainty,
        cases[place].outage_name,
        conclusive,
    )


def _worst(study: Study, points: Points, rows: np.ndarray, progress: Progress) -> _Worst:
    """A contingency is passed over only if a bound proves that it cannot change the answer.

    For the leading ones the answer is the highest rate. For the others it is whether any rate is
    above the allowed one.
    """
    cases, radius, allowed = contingencies(study), safety_factor(study), allowed_rate(study)
    leading = cases.leading(points[rows], radius)
    bounds = cases.failure_bounds(points[rows], radius, allowed * (len(cases) > 1))
    if (ambiguity := study.settings.uncertainty.ambiguity) == "symmetric":
        bounds = np.where(bounds < 1, bounds / 2, 1.0)
    order = np.lexsort((-bounds.ravel(), ~leading.ravel()))
    best: _Worst | None = None

    def is_open(number: int, place: int) -> bool:
        if best is None:
            return True
        is_needed = leading[number, place] or best.rate <= allowed < bounds[number, place]
        return bool(is_needed and min(bounds[number, place], _CERTAIN) > best.rate)

    def wanted() -> Iterator[tuple[int, int]]:
        seen = set()
        for number, place in zip(*np.divmod(order, len(cases)), strict=True):
            if is_open(number, place):
                outage, limit = cases[place].outage, cases[place].limit
                key = points[rows[number]].after(outage).table.tobytes(), outage.opened, limit
                if key not in seen:
                    seen.add(key)
                    progress(f"auditing: the worst distribution, search {len(seen)}")
                    yield number, int(place)

    def search(job: tuple[int, int]) -> tuple[int, _Worst]:
        row, place = int(rows[job[0]]), job[1]
        try:
            found = _worst_witness(study, limit_state(cases[place], points[row]))
        except np.linalg.LinAlgError:
            # Any member of the set stands in, and is not claimed to fail.
            build, none = _SETS[ambiguity][0], np.zeros((0, len(study.uncertainty.mean)))
            member = next(build(none, lambda scores: np.ones(len(scores), dtype=bool)))
            return job[0], _Worst(0.0, member, row, place, conclusive=False)
        return job[0], _Worst(*found, row, place)

    # A search that was begun ahead counts only if it is still open, whatever the number of cores.
    is_slow, conclusive = cases[0].is_ratio and backend_of(study).is_slow, True
    for number, found in few_at_a_time(search, wanted(), is_slow):
        if is_open(number, found.place):
            conclusive &= found.conclusive
            best = found if best is None or found.rate > best.rate else best
    assert best is not None
    return best._replace(conclusive=conclusive)


def _worst_witness(study: Study, state: LimitState) -> tuple[float, witness.Witness]:
    """The rate is counted on the finished distribution, with the true index."""
    build, reaches = _SETS[study.settings.uncertainty.ambiguity]

    def positive(scores: np.ndarray) -> np.ndarray:
        return np.asarray((state.uncertainty.unfloored(scores) >= state.uncertainty.floor).all(1))

    start = nearest_failures(state)
    failures = start.nearest
    if 0 < start.distance < np.inf:
        failures = np.vstack([failures, placed_failures(state, start, min(reaches) < 0)])
    failures = failures @ state.basis.T
    # A far failure is left out if it needs a negative reactance. A near one decides the verdict,
    # so it stays, and is judged as the draws are: with the reactance raised to its floor.
    near = np.linalg.norm(failures, axis=1) <= _DECISIVE_RADII * safety_factor(study)
    near[len(start.nearest) :] = False
    failures = failures[near | np.all([positive(reach * failures) for reach in reaches], axis=0)]
    rated = [(_failure_rate(state, found), found) for found in build(failures, positive)]
    return max(rated, key=lambda pair: pair[0])


def _failure_rate(state: LimitState, found: witness.Witness) -> float:
    """On a segment, a twelfth counts if both its ends fail."""

    def fails(scores: np.ndarray) -> np.ndarray:
        return draws_fail(state.requirement, state.point, state.uncertainty.at_scores(scores))

    shares = fails(found.scores).astype(float)
    if found.mode is not None and len(some := np.flatnonzero(shares + fails(found.mode[None]))):
        scores = found.mode + _SEGMENT[:, None, None] * (found.scores[some] - found.mode)
        along = fails(np.vstack(scores)).reshape(len(_SEGMENT), -1)
        shares[some] = (along[1:] & along[:-1]).mean(axis=0)
    return float(np.average(shares, weights=found.weights))
