"""The uncertain parameters p: the sources' reactances, then any uncertain lines'."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.network import Network
from jaxdrsc.study.settings import Line, UncertaintySettings
from jaxdrsc.study.units import Unit

FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class Uncertainty:
    names: tuple[str, ...]
    mean: np.ndarray
    std: np.ndarray
    correlation: np.ndarray | None
    branches: tuple[int, ...]

    @cached_property
    def factor(self) -> np.ndarray:
        """L with L Lᵀ = Σ_p. It exists also when a CV is 0 or a correlation is 1."""
        if self.correlation is None:
            return np.diag(self.std)
        values, vectors = np.linalg.eigh(self.correlation)
        return self.std[:, None] * ((vectors * np.sqrt(values.clip(0))) @ vectors.T)

    @property
    def covariance(self) -> np.ndarray:
        return self.factor @ self.factor.T

    def from_standard(self, scores: np.ndarray) -> np.ndarray:
        """Parameters for standard normal scores, kept positive at `FLOOR` times their mean."""
        return np.maximum(self.mean + scores @ self.factor.T, FLOOR * self.mean)


def build_uncertainty(
    settings: UncertaintySettings, sources: tuple[Unit, ...], network: Network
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
    mean.flags.writeable = std.flags.writeable = False
    return Uncertainty(tuple(names), mean, std, _correlation(settings.correlation, names), branches)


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


def _correlation(given: Any, names: list[str]) -> np.ndarray | None:
    if given is None:
        return None
    count = len(names)
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape != (count, count) or not np.isfinite(matrix).all():
        raise StudyError(
            f"uncertainty.correlation must be a number or a {count} by {count} matrix of numbers; "
            "a study file may also name a table"
        )
    if not np.allclose(matrix, matrix.T) or not np.allclose(np.diag(matrix), 1):
        raise StudyError("uncertainty.correlation must be symmetric, with ones on its diagonal")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-9:
        raise StudyError(
            f"uncertainty.correlation is not positive semidefinite (eigenvalue {least:.3g}): "
            "no parameters can be correlated like this"
        )
    return matrix
