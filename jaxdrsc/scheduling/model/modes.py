"""The inequality vᵀBv + Σ u·v²/x ≥ limit·Σ P·v² of each mode v that is near a limit."""

from typing import NamedTuple

import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.stability.outages.contingencies import Contingencies
from jaxdrsc.stability.worst_point.ellipsoid import Ellipsoid, Modes
from jaxdrsc.study.model import Study
from jaxdrsc.study.outages import Outage

_NEAR = 1.01
_WHOLE = 1e-7
_MOST_FRACTIONAL, _SETTLING_STEPS = 12, 8
_WORST_OUTAGES = 3


class Points(NamedTuple):
    """Operating points, each with the radius of its ellipsoid. Statuses may be fractional."""

    online: np.ndarray
    power_mw: np.ndarray
    radius: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Points":
        return Points(*(part[chosen] for part in self))


class Inequalities(NamedTuple):
    """strength·online + constant ≥ strain·power_mw, each found at the point `row`.

    `shape` is the mode, and `outage` the number of the outage after which they hold.
    """

    row: np.ndarray
    strength: np.ndarray
    constant: np.ndarray
    strain: np.ndarray
    shape: np.ndarray
    outage: int = 0


def mode_inequalities(
    ellipsoid: Ellipsoid,
    points: Points,
    limit: float,
    precision: float,
    thorough: bool = False,
    modes: int = 3,
) -> Inequalities:
    """One for each distinct mode. They hold for every stable solution with whole statuses."""
    found = ellipsoid.weakest(*points, modes, limit, precision / 10, thorough)
    chosen = np.nonzero((found.gscr < _NEAR * limit) & ~_repeated(found))
    row, found = chosen[0], Modes(*(part[chosen] for part in found))
    status, sources = ellipsoid.statuses(points.online[row]), ellipsoid.sources
    strength = _strength(ellipsoid, status, found, points.radius[row])
    constant = found.network + strength[:, sources:].sum(axis=1)
    return Inequalities(row, strength[:, :sources], constant, limit * found.strain, found.shape)


def outage_inequalities(
    cases: Contingencies, points: Points, limit: float, precision: float, thorough: bool, modes: int
) -> list[Inequalities]:
    """After each point's worst few outages, or if `thorough` after all that are not proven safe."""
    estimates = cases.screen.ratios(*points, _NEAR * limit)
    rank = np.argsort(np.argsort(estimates, axis=1), axis=1)
    chosen = (estimates < _NEAR * limit) & (rank < _WORST_OUTAGES)
    # A point that plainly fails needs no list of all else that is wrong with it.
    if thorough and len(rows := np.flatnonzero(estimates.min(axis=1) > limit / _NEAR)):
        chosen[rows] |= cases.unproven(*points.rows(rows), np.full(len(rows), limit))
    parts = []
    for outage in np.flatnonzero(chosen.any(axis=0)).tolist():
        rows = np.flatnonzero(chosen[:, outage])
        found = mode_inequalities(
            cases.ellipsoid(outage),
            points.rows(rows),
            limit,
            precision,
            thorough and modes > 1,
            modes,
        )
        parts.append(found._replace(row=rows[found.row], outage=outage))
    return parts


class Shapes:
    """For each cut: its study, its outage, and its mode v, such that a shunt s adds s·v² to it."""

    def __init__(self) -> None:
        self._known: dict[bytes, tuple[Study, Outage, np.ndarray]] = {}

    def note(self, cuts: Cuts, study: Study, outage: Outage, modes: np.ndarray) -> None:
        for key, mode in zip(self._keys(cuts), modes, strict=True):
            self._known[key] = study, outage, mode

    def of(self, cuts: Cuts) -> list[tuple[Study, Outage, np.ndarray] | None]:
        return [self._known.get(key) for key in self._keys(cuts)]

    @staticmethod
    def _keys(cuts: Cuts) -> list[bytes]:
        return [row.tobytes() for row in np.column_stack([cuts.weights, cuts.least])]


def _strength(
    ellipsoid: Ellipsoid, status: np.ndarray, modes: Modes, radius: np.ndarray
) -> np.ndarray:
    """What each element adds to vᵀBv: v²/x at the worst x, or less where that is valid."""
    plain = modes.drops / ellipsoid.parameters(modes.scores)
    rows = ((status > _WHOLE) & (status < 1 - _WHOLE)).any(axis=1)
    if radius.any() and ellipsoid.independent and rows.any():
        marginal = _marginal_strength(ellipsoid, status[rows], modes.drops[rows], radius[rows])
        tighter = ((marginal - plain[rows]) * status[rows]).sum(axis=1) < 0
        plain[np.flatnonzero(rows)[tighter]] = marginal[tighter]
    return plain


def _marginal_strength(
    ellipsoid: Ellipsoid, status: np.ndarray, drops: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Edmonds's greedy inequality, for fractional statuses and independent parameters.

    Many units that are each a little online would share out their risk, as whole ones
    cannot. The strength that a set of units can lose is submodular, so each fractional unit
    may be charged the further loss that it brings to those with a higher status.
    """
    whole = status >= 1 - _WHOLE
    count = min(int(((status > _WHOLE) & ~whole).sum(axis=1).max()), _MOST_FRACTIONAL)
    rank = np.argsort(np.argsort(np.where(whole, 1.0, -status * drops), axis=1), axis=1)
    order = np.where(rank < count, -status, 1.0) + 2 * whole
    rank = np.argsort(np.argsort(order, axis=1), axis=1)
    weights = drops[:, None] * (whole[:, None] | (rank[:, None] < np.arange(count + 1)[:, None]))
    scores = ellipsoid.worst_scores(weights, radius[:, None], _SETTLING_STEPS)
    p = ellipsoid.parameters(scores)
    strength, gains = drops / p[:, 0], np.diff((weights / p).sum(axis=2), axis=1)
    row, unit = np.nonzero((rank < count) & ~whole)
    strength[row, unit] = gains[row, rank[row, unit]]
    return strength


def _repeated(modes: Modes) -> np.ndarray:
    """Starts that ended at the same mode as a weaker start. Identical sites differ in shape."""
    shape = np.sqrt(modes.strain / np.maximum(modes.strain.sum(axis=2, keepdims=True), 1e-300))
    ratio = np.minimum(modes.gscr, 1e300)
    alike = shape @ shape.swapaxes(1, 2) > 0.9995
    alike &= np.abs(ratio[:, :, None] - ratio[:, None]) <= 1e-3 * ratio[:, None]
    rank = np.argsort(np.argsort(ratio, axis=1), axis=1)
    return (alike & (rank[:, None] < rank[:, :, None])).any(axis=2)
