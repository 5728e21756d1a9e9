"""A device that is known only by the rational fit to its admittance scan."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxdrsc.dynamics.device import Device, Gains, SetPoint, parts
from jaxdrsc.dynamics.loop import Crossing, eigenvalues, line, worst_crossing
from jaxdrsc.dynamics.rational import Rational

# The fit is trusted down to this share of the lowest frequency, so that a drift can be seen.
_BELOW = 0.25
# The loop is followed in so many steps. A fit's poles are damped, so no step can hide a crossing.
_STEPS = 800
# An eigenvalue this near the negative axis at the lowest frequency is taken to reach it at 0 Hz.
_DRIFT_DEGREES = 30.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Scanned(Device):
    """Between the operating `points`, of P, Q and V, the residues follow a cubic spline.

    Beyond them the nearest edge holds. `spline` takes the terms of `_spline_terms` to the weight
    of each point.
    """

    rational: Rational
    points: Float[Any, "points 3"]
    spline: Float[Any, "terms points"]
    scanned_hz: tuple[float, float] = field(metadata={"static": True})

    @property
    def band_hz(self) -> tuple[float, float]:
        return _BELOW * self.scanned_hz[0], self.scanned_hz[1]

    def steady_state(self, gains: Gains, set_point: SetPoint) -> Float[Array, " n"]:
        return jnp.zeros(4 * len(self.rational.sections))

    def equations(  # type: ignore[override]
        self, states: Array, current: Complex[Array, ""], gains: Gains, set_point: SetPoint
    ) -> tuple[Array, Complex[Array, ""]]:
        """Each section filters both parts of the voltage's change, into a low and a band pass."""
        sections, residues, conductance = self.rational
        weights = _spline_terms(self.points, jnp.array(set_point, dtype=float)) @ self.spline
        omega, zeta = jnp.exp(sections).T[:, None]
        filtered = states.reshape(2, -1)
        drawn = jnp.einsum("p,pijk,jk->i", weights, residues, filtered)
        change = (parts(set_point.current - current) - drawn) / conductance
        low, band = jnp.split(filtered, 2, axis=1)
        rates = jnp.hstack([omega * band, omega * (change[:, None] - low - 2 * zeta * band)])
        return rates.ravel(), set_point.voltage_pu + lax.complex(change[0], change[1])

    def admittance(self, hertz: np.ndarray, set_point: SetPoint) -> Complex[np.ndarray, "f 2 2"]:
        weights = _spline_terms(self.points, np.array(set_point, dtype=float)) @ self.spline
        residues = np.tensordot(weights, self.rational.residues, 1)[None]
        return self.rational._replace(residues=residues).at(hertz)[0]

    def withstand(self, gains: Gains, set_point: SetPoint) -> Crossing:
        """The withstand ratio on the grid side of the step-up, and its critical frequency."""
        hertz = np.geomspace(*self.scanned_hz, _STEPS)
        loop = self.admittance(hertz, set_point) @ line(hertz, gains["frequency_hz"])
        slowest = -eigenvalues(loop[0])
        drifts = np.abs(slowest[np.abs(np.angle(slowest, deg=True)) < _DRIFT_DEGREES])
        # Whatever holds its power can send no more than V²/X, which is such a drift.
        static = abs(set_point.power_pu) / set_point.voltage_pu**2
        found = [Crossing(max(float(drift), static), 0.0) for drift in drifts]
        ratio, at = max([worst_crossing(loop, hertz), *found])
        room = 1 - ratio * gains["x_step_up_pu"]
        return Crossing(ratio / room if room > 0 else np.inf, at)


def scanned(rational: Rational, points: np.ndarray, scanned_hz: tuple[float, float]) -> Scanned:
    rows = np.array([_spline_terms(points, point) for point in points])
    count = len(points)
    system = np.vstack([rows, np.hstack([rows[:, count:].T, np.zeros((4, 4))])])
    return Scanned(rational, points, np.linalg.pinv(system, 1e-10)[:, :count], scanned_hz)


def _spline_terms(points: Any, point: Any) -> Any:
    """The cube of the distance from each scanned point, then 1, P, Q and V, within a unit box."""
    xp = point.__array_namespace__()
    low, high = points.min(axis=0), points.max(axis=0)
    width = xp.where(high > low, high - low, 1.0)
    inside = (xp.clip(point, low, high) - low) / width
    squares = (((points - low[None]) / width[None] - inside[None]) ** 2).sum(axis=1)
    return xp.concatenate([squares**1.5, xp.ones(1), inside])
