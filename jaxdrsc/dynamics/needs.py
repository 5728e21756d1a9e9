"""A converter's need of strength as a line in its output, and the spread that its gains give it.

Uncertain gains are independent and lognormal, so that none is ever negative.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdrsc.dynamics.device import Device, Gains
from jaxdrsc.dynamics.gains import WEAKEST, ConverterError
from jaxdrsc.dynamics.ranges import only_ratio
from jaxdrsc.dynamics.withstand import differentiable_ratio, withstand_ratios
from jaxdrsc.runtime.compiling import compiled

_OUTPUTS = np.linspace(0.0, 1.0, 9)
_MOST_STEPS, _TOLERANCE = 40, 1e-7


def need_line(model: Device, gains: Gains) -> tuple[float, float]:
    """The ends, idle and full, of a line on or above the withstand ratio at every output."""
    row = np.array([only_ratio(model, gains, output) for output in _OUTPUTS])
    # Between two outputs a concave row rises above their chord by an eighth of its bend.
    bulge = np.max(-np.diff(row, 2), initial=0.0) / 8
    lift = np.max(row - np.interp(_OUTPUTS, [0, 1], row[[0, -1]])) + bulge
    return float(row[0] + lift), float(row[-1] + lift)


@compiled
def log_derivatives(
    model: Device, gains: Gains, output: float, root: float
) -> tuple[Float[Array, " g"], Float[Array, "g g"]]:
    """The gradient and Hessian of ratio/root in the logarithms of the gains, sorted by name."""

    def factor(logs: Array) -> Array:
        moved = {name: gains[name] * jnp.exp(logs[i]) for i, name in enumerate(sorted(gains))}
        return differentiable_ratio(model, moved, output, root) / root

    def gradient(logs: Array) -> tuple[Array, Array]:
        return (jax.jacfwd(factor)(logs),) * 2

    return jax.jacfwd(gradient, has_aux=True)(jnp.zeros(len(gains)))[::-1]


@dataclass(frozen=True, eq=False)
class Factor:
    """The withstand ratio at drawn gains over that at the mean ones, at one `output`.

    Arrays follow the gains sorted by name. `spread` is the deviation of their logarithms.
    """

    model: Device
    gains: Mapping[str, float]
    spread: np.ndarray
    output: float
    ratio: float
    elasticities: np.ndarray
    hessian: np.ndarray

    def draw(self, scores: Float[np.ndarray, "draws g"]) -> dict[str, np.ndarray]:
        """Gains, from standard normal scores."""
        return self._moved(self.spread * scores - self.spread**2 / 2)

    def _moved(self, logs: np.ndarray) -> dict[str, np.ndarray]:
        names = sorted(self.gains)
        return {name: self.gains[name] * np.exp(logs[..., i]) for i, name in enumerate(names)}

    def taylor_moments(self) -> tuple[float, float]:
        """The mean and the standard deviation, to second order."""
        variance, shift = self.spread**2, -(self.spread**2) / 2
        slope = self.elasticities + self.hessian @ shift
        mean = 1 + (self.elasticities + slope) @ shift / 2 + np.diag(self.hessian) @ variance / 2
        square = slope**2 @ variance + variance @ self.hessian**2 @ variance / 2
        return float(mean), float(np.sqrt(square))

    def sampled_moments(self, count: int, seed: int) -> tuple[float, float]:
        """The same from scrambled Sobol points, `count` rounded up to a power of two."""
        from scipy.special import ndtri
        from scipy.stats import qmc  # slow to import

        points = qmc.Sobol(len(self.spread), rng=seed).random_base2((count - 1).bit_length())
        drawn = self.draw(ndtri(points + 2.0**-31))  # never exactly 0
        ratio, is_plain = withstand_ratios(self.model, drawn, self.output)
        if odd := int((~is_plain | np.isinf(ratio)).sum()):
            raise ConverterError(
                f"is unstable on a strong grid, or stable in several ranges, in {odd} of "
                f"{len(ratio):,} draws of its gains"
            )
        return float(ratio.mean() / self.ratio), float(ratio.std(ddof=1) / self.ratio)

    def likeliest_gains(self, factor: float) -> dict[str, float]:
        """The gains nearest to their means, in standard deviations, that give this factor.

        This is the design point of reliability analysis, by Hasofer and Lind's iteration.
        """
        scores, level, slope = np.zeros(len(self.spread)), 0.0, self.elasticities * self.spread
        target = np.log(max(factor, WEAKEST / self.ratio))
        for _ in range(_MOST_STEPS):
            step = slope * (slope @ scores + target - level) / (slope @ slope) - scores
            scores = scores + step / max(1.0, np.abs(step * self.spread).max() / 0.5)
            gains = {name: float(gain) for name, gain in self._moved(scores * self.spread).items()}
            ratio, elasticities, _ = _expansion(self.model, gains, self.output)
            level, slope = np.log(ratio / self.ratio), elasticities * self.spread
            if abs(level - target) < _TOLERANCE:
                return gains
        raise ConverterError(f"has no gains near its own that multiply its needs by {factor:.4g}")


def _expansion(model: Device, gains: Gains, output: float) -> tuple[float, np.ndarray, np.ndarray]:
    ratio = only_ratio(model, gains, output)
    if ratio == WEAKEST:  # stable on every grid, so no eigenvalue crosses
        return ratio, np.zeros(len(gains)), np.zeros((len(gains), len(gains)))
    gradient, hessian = log_derivatives(model, dict(gains), output, ratio)
    return ratio, np.asarray(gradient), np.asarray(hessian)


def need_factor(model: Device, gains: Mapping[str, float], cvs: Mapping[str, float]) -> Factor:
    """At the output where the gains matter most, which errs towards a weaker grid.

    Without uncertain gains that is taken to be full output.
    """
    spread = np.sqrt(np.log1p(np.array([cvs.get(name, 0.0) for name in sorted(gains)]) ** 2))
    factors = [
        Factor(model, gains, spread, float(output), *_expansion(model, gains, float(output)))
        for output in (_OUTPUTS[::-2] if spread.any() else [1.0])
    ]
    return max(factors, key=lambda factor: factor.taylor_moments()[1])
