"""The uncertain parameters p: the sources' reactances, any uncertain lines', and then the
converters' factors or the user's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxdrsc.study import distributions
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import Network
from jaxdrsc.study.own.parameters import OwnParameter
from jaxdrsc.study.samples import Samples, name_key
from jaxdrsc.study.settings import Line, UncertaintySettings
from jaxdrsc.study.units import Unit

FLOOR = 1e-3
# An eigenvalue of a correlation may be this far below 0.
_ROUND_OFF = 1e-9


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The first `reactances` parameters are positive, and so are the `factors` that follow. The
    user's own may have any sign.

    `rows` are the samples that draws are taken from, of the parameters at `measured`. The other
    parameters are then normal.
    """

    names: tuple[str, ...]
    mean: np.ndarray
    std: np.ndarray
    correlation: np.ndarray | None
    branches: tuple[int, ...]
    reactances: int
    distribution: str = "normal"
    freedom: float = distributions.DEGREES_OF_FREEDOM
    measured: tuple[int, ...] = ()
    rows: np.ndarray | None = None
    factors: int = 0

    @cached_property
    def root(self) -> np.ndarray:
        """The correlation's square root."""
        if self.correlation is None:
            return np.eye(len(self.mean))
        return distributions.square_root(self.correlation)

    @cached_property
    def factor(self) -> np.ndarray:
        """L with L Lᵀ = Σ_p. It exists also when a CV is 0 or a correlation is 1."""
        return self.std[:, None] * self.root

    @property
    def covariance(self) -> np.ndarray:
        return self.factor @ self.factor.T

    @cached_property
    def floor(self) -> np.ndarray:
        """The least value of each parameter: `FLOOR` times its mean for a positive one."""
        is_positive = np.arange(len(self.mean)) < self.reactances + self.factors
        return np.where(is_positive, FLOOR * self.mean, -np.inf)

    @property
    def has_own(self) -> bool:
        return len(self.mean) > self.reactances

    @property
    def of_reactances(self) -> "Uncertainty":
        """Without the factors and the user's own parameters."""
        count, kept = self.reactances, np.array(self.measured, dtype=int) < self.reactances
        return replace(
            self,
            names=self.names[:count],
            factors=0,
            mean=self.mean[:count],
            std=self.std[:count],
            correlation=None if self.correlation is None else self.correlation[:count, :count],
            measured=tuple(i for i in self.measured if i < count),
            rows=self.rows[:, kept] if self.rows is not None and kept.any() else None,
        )

    def scaled(self, multiples: np.ndarray) -> "Uncertainty":
        """With the first parameters, and all their draws, these many times as large."""
        scale = np.append(multiples, np.ones(len(self.mean) - len(multiples)))
        rows = None if self.rows is None else self.rows * scale[list(self.measured)]
        return replace(self, mean=self.mean * scale, std=self.std * scale, rows=rows)

    def with_shared(self, spreads: Sequence[Mapping[Any, float]]) -> "Uncertainty":
        """Further independent causes move each of the first parameters by these shares of it."""
        if not (causes := list(dict.fromkeys(cause for spread in spreads for cause in spread))):
            return self
        moves = np.zeros((len(self.mean), len(causes)))
        moves[: len(spreads)] = [[spread.get(cause, 0.0) for cause in causes] for spread in spreads]
        if twice := [self.names[i] for i in self.measured if moves[i].any()]:
            raise StudyError(
                f"{listed(twice, 5)} has measured samples, and also a spread from its converter; "
                "keep one"
            )
        moves *= self.mean[:, None]
        covariance = self.covariance + moves @ moves.T
        std = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(*[np.where(std > 0, std, 1.0)] * 2)
        np.fill_diagonal(correlation, 1.0)
        found = replace(self, std=std, correlation=correlation)
        _require_attainable(found)
        return found

    @property
    def is_normal(self) -> bool:
        return self.distribution == "normal" and self.rows is None

    @property
    def draws(self) -> str:
        """What to call them in a sentence."""
        if self.rows is not None:
            return "measured samples"
        return f"{self.distribution.replace('student-t', 'Student’s t')} draws"

    def unfloored(self, scores: np.ndarray) -> np.ndarray:
        """μ + L·z, so that |z| is the Mahalanobis distance."""
        is_diagonal = self.correlation is None
        return self.mean + (scores * self.std if is_diagonal else scores @ self.factor.T)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """The same, kept at or above the floor."""
        return self.unfloored(scores).clip(self.floor)

    def from_standard(self, scores: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Draws of the study's distribution, from standard normal scores of NumPy or of JAX.

        A table's `rows` may be chosen. Otherwise a score picks each with equal probability.
        """
        if self.distribution == "student-t":
            return self.at_scores(distributions.student_scores(scores, self.freedom))
        if self.distribution != "normal":
            shape = getattr(distributions, self.distribution)
            return shape(scores, self.mean, self.std, self._copula_root).clip(self.floor)
        p = self.at_scores(scores)
        if self.rows is None:
            return p
        if rows is None:
            share = distributions.special(scores).ndtr(scores[..., self.measured[0]])
            rows = (share * len(self.rows)).astype(int)
        xp, columns = distributions.namespace(scores), np.full(len(self.mean), -1)
        columns[list(self.measured)] = range(len(self.measured))
        picked = xp.asarray(self.rows)[xp.minimum(rows, len(self.rows) - 1)]
        return xp.where(columns >= 0, picked[..., columns], p)

    @cached_property
    def _copula_root(self) -> np.ndarray:
        if self.correlation is None:
            return self.root
        moments = self.mean, self.std, self.correlation
        return distributions.square_root(
            distributions.copula_correlation(self.distribution, *moments)
        )


def build_uncertainty(
    settings: UncertaintySettings,
    sources: tuple[Unit, ...],
    network: Network,
    own: tuple[OwnParameter, ...] = (),
    samples: Samples | None = None,
    listed_sources: tuple[Unit, ...] | None = None,
    factors: tuple[OwnParameter, ...] = (),
) -> Uncertainty:
    """`listed_sources` are the units that were measured, before any were scaled."""
    found = replace(_as_stated(settings, sources, network, (*factors, *own)), factors=len(factors))
    if samples is not None:
        scale = np.ones(len(found.mean))
        pairs = zip(sources, listed_sources or sources, strict=True)
        scale[: len(sources)] = [now.x_pu / (listed.x_pu or 1.0) or 1.0 for now, listed in pairs]
        found = _as_measured(found, samples, scale, settings.distribution is None)
    found.mean.flags.writeable = found.std.flags.writeable = False
    _require_attainable(found)
    return found


def _require_attainable(stated: Uncertainty) -> None:
    """Draws that could not have the study's mean and covariance are refused, not bent."""
    shape, mean, std, names = stated.distribution, stated.mean, stated.std, np.array(stated.names)
    label = f"uncertainty.distribution = {shape}"
    if shape == "lognormal" and len(centred := names[(mean == 0) & (std > 0)]):
        raise StudyError(f"{label} cannot have the mean of 0 of {listed(centred, 5)}")
    if shape == "uniform" and len(wide := names[mean - np.sqrt(3) * std < stated.floor]):
        raise StudyError(
            f"{label} reaches a reactance of 0 at a CV of 57.7%, as for {listed(wide, 5)}"
        )
    if shape in ("lognormal", "uniform") and stated.correlation is not None:
        needed = distributions.copula_correlation(shape, mean, std, stated.correlation)
        if np.linalg.eigvalsh(needed)[0] < -_ROUND_OFF:
            raise StudyError(
                f"{label} cannot be drawn with correlations as strong as these; weaken them, or "
                "use normal or student-t"
            )


def _as_stated(
    settings: UncertaintySettings,
    sources: tuple[Unit, ...],
    network: Network,
    own: tuple[OwnParameter, ...],
) -> Uncertainty:
    branches = tuple(_find_branch(line, network) for line in settings.lines)
    if len(set(branches)) < len(branches):
        raise StudyError("uncertainty.lines names one branch twice")
    names = [unit.name for unit in sources] + [
        f"line {line.from_bus}-{line.to_bus}" + (f" #{line.circuit}" if line.circuit else "")
        for line in settings.lines
    ]
    mean = np.array([unit.x_pu for unit in sources] + [network.x_pu[b] for b in branches])
    given = [unit.cv for unit in sources] + [line.cv for line in settings.lines]
    std = mean * np.array([settings.cv if cv is None else cv for cv in given])
    for parameter in own:
        if name_key(parameter.name) in map(name_key, names):
            raise StudyError(
                f"parameters: another is already called {parameter.name}, in some letter case"
            )
        names.append(parameter.name)
    return Uncertainty(
        tuple(names),
        np.append(mean, [parameter.mean for parameter in own]),
        np.append(std, [parameter.std for parameter in own]),
        _correlation(settings.correlation, len(mean), len(names)),
        branches,
        len(mean),
        settings.distribution or "normal",
        settings.degrees_of_freedom or distributions.DEGREES_OF_FREEDOM,
    )


def _as_measured(
    stated: Uncertainty, samples: Samples, scale: np.ndarray, is_drawn_from: bool
) -> Uncertainty:
    """The table's parameters take its moments, and are uncorrelated with the others."""
    places = samples.places(stated.names)
    rows = samples.values * scale[places]
    for row, column in np.argwhere((rows <= 0) & np.isfinite(stated.floor[places]))[:1]:
        raise StudyError(
            f"{samples.name}: sample {row + 1} of {samples.columns[column]} is "
            f"{samples.values[row, column]:g}; a reactance or a factor must be positive"
        )
    mean, std = stated.mean.copy(), stated.std.copy()
    mean[places] = np.where(np.ptp(rows, axis=0) > 0, rows.mean(axis=0), rows[0])
    centred = rows - mean[places]
    std[places] = np.linalg.norm(centred, axis=0) / np.sqrt(len(rows) - 1)
    scores = centred / np.where(std[places] > 0, std[places], 1.0)
    correlation = np.eye(len(mean)) if stated.correlation is None else stated.correlation.copy()
    correlation[places] = correlation[:, places] = 0.0
    correlation[np.ix_(places, places)] = scores.T @ scores / (len(rows) - 1)
    np.fill_diagonal(correlation, 1.0)
    return replace(
        stated,
        mean=mean,
        std=std,
        correlation=correlation,
        measured=tuple(places.tolist()),
        rows=rows if is_drawn_from else None,
    )


def _find_branch(line: Line, network: Network) -> int:
    label = f"uncertainty.lines: branch {line.from_bus}-{line.to_bus}"
    found = np.flatnonzero((np.sort(network.ends) == sorted((line.from_bus, line.to_bus))).all(1))
    if len(found) < (line.circuit or 1):
        raise StudyError(f"{label} has {len(found)} circuits in service in {network.name}")
    if len(found) > 1 and line.circuit is None:
        raise StudyError(f"{label} has {len(found)} parallel circuits; choose one with `circuit`")
    branch = int(found[(line.circuit or 1) - 1])
    if network.susceptance[branch] <= 0:
        raise StudyError(f"{label} has x = {network.x_pu[branch]:g}; it must be positive")
    return branch


def _correlation(given: Any, count: int, with_own: int) -> np.ndarray | None:
    """One number, or a matrix for the `count` reactances, leaves a user's parameters apart."""
    if given is None:
        return None
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape not in ((count,) * 2, (with_own,) * 2) or not np.isfinite(matrix).all():
        whole = f", or {with_own} by {with_own} with your own parameters" * (with_own > count)
        raise StudyError(
            f"uncertainty.correlation must be a number or a {count} by {count} matrix of numbers"
            f"{whole}; a study file may also name a table"
        )
    if not np.allclose(matrix, matrix.T) or not np.allclose(np.diag(matrix), 1):
        raise StudyError("uncertainty.correlation must be symmetric, with ones on its diagonal")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUND_OFF:
        raise StudyError(
            f"uncertainty.correlation is not positive semidefinite (eigenvalue {least:.3g}): "
            "no parameters can be correlated like this"
        )
    padded = np.eye(with_own)
    padded[: len(matrix), : len(matrix)] = matrix
    return padded
