"""The most valuable outputs that a few matrix inequalities allow, by a barrier method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdrsc.stability.definite import definite_inverse, is_definite

_NEWTON_STEPS, _HALVINGS = 80, 40
_SHRINK, _CENTRED = 0.1, 0.5


class Inequality(NamedTuple):
    """admittance − diag(y @ needs) ⪰ 0, at the sites."""

    admittance: np.ndarray
    needs: np.ndarray


def best_within(
    inequalities: list[Inequality], value: np.ndarray, room: np.ndarray, precision: float
) -> np.ndarray | None:
    """A y in [0, `room`] that meets them and nearly maximises value·y, or None if 0 does not."""
    y = room / 2
    for _ in range(_HALVINGS):
        if (inverses := _inverses(inequalities, y)) is not None:
            break
        y = y / 2
    else:
        return None
    terms = 2 * len(y) + sum(len(one.admittance) for one in inequalities)
    weight = value @ room / terms
    for _ in range(_NEWTON_STEPS):
        slope = value / weight + 1 / y - 1 / (room - y)
        bend = np.diag(1 / y**2 + 1 / (room - y) ** 2)
        for (_, needs), inverse in zip(inequalities, inverses, strict=True):
            slope -= needs @ inverse.diagonal()
            bend += needs @ inverse**2 @ needs.T
        scale = 1 / np.sqrt(bend.diagonal())
        step = scale * np.linalg.solve(bend * np.outer(scale, scale), slope * scale)
        decrement = np.sqrt(max(slope @ step, 0.0))
        if decrement < _CENTRED:
            if weight * terms <= precision * (value @ y):
                break
            weight *= _SHRINK
            continue
        share = min(1.0, 0.9 / max(np.max(step / (room - y)), np.max(-step / y), 1e-300))
        # The step is halved until it keeps clear of the boundary. 1/(1 + decrement) always does.
        while share > 1 / (1 + decrement) and not _is_inside(inequalities, y + 1.3 * share * step):
            share /= 2
        if (inverses := _inverses(inequalities, y + share * step)) is None:
            break
        y = y + share * step
    return y


def _slacks(inequalities: list[Inequality], y: np.ndarray) -> Iterator[np.ndarray]:
    return (admittance - np.diag(y @ needs) for admittance, needs in inequalities)


def _is_inside(inequalities: list[Inequality], y: np.ndarray) -> bool:
    return all(map(is_definite, _slacks(inequalities, y)))


def _inverses(inequalities: list[Inequality], y: np.ndarray) -> list[np.ndarray] | None:
    """None unless every matrix is positive definite."""
    inverses = []
    for matrix in _slacks(inequalities, y):
        inverses.append(definite_inverse(matrix))
        if np.isnan(inverses[-1][0, 0]):
            return None
    return inverses
