"""True gSCR ≥ limit, as cuts from B + diag(u/x) − limit·diag(P) ⪰ 0 at the worst reactances."""

import numpy as np

from jaxdrsc.scheduling.model.cuts import Cuts
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.stability import Stability
from jaxdrsc.stability.ellipsoid import Ellipsoid, Modes
from jaxdrsc.study.model import Study

_TOLERANCE = 2e-6


class ExactConstraint(Stability):
    """For every p within Mahalanobis distance `radius` of the mean."""

    needs_cuts = True

    def __init__(self, study: Study, radius: float) -> None:
        self.study, self.limit, self.ellipsoid = study, study.limit, Ellipsoid(study, radius)
        self._fixed = np.array([unit.must_run for unit in study.sources])

    def value(self, online: np.ndarray, wind: np.ndarray) -> np.ndarray:
        return self.ellipsoid.weakest(online, wind).gscr.min(axis=1)

    def wind_range(self, online: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With one group gSCR is inversely proportional to w."""
        at_full = self.value(online, np.ones((len(online), 1)))
        return np.zeros(len(online)), np.minimum(at_full / self.limit, 1.0)

    def cuts(self, layout: Layout, x: np.ndarray) -> Cuts:
        modes = self.ellipsoid.weakest(x[:, layout["online"]], x[:, layout["wind"]], self.limit)
        cuts = self._inequalities(layout, modes, self.limit * (1 - _TOLERANCE), self.limit)
        # Must-run sources are constants. No other need count for more than all wind asks for.
        strength = cuts.weights[:, layout["online"]]
        least = cuts.least - strength @ self._fixed
        need = np.maximum(least - cuts.weights[:, layout["wind"]].sum(axis=1), 0.0)
        cuts.weights[:, layout["online"]] = np.minimum(strength, need[:, None]) * ~self._fixed
        return cuts._replace(least=least)

    def dispatch_cuts(self, layout: Layout, x: np.ndarray, limit: float) -> Cuts:
        modes = self.ellipsoid.weakest(x[:, layout["online"]], x[:, layout["wind"]])
        return self._inequalities(layout, modes, self.limit, limit)

    def _inequalities(self, layout: Layout, modes: Modes, below: float, limit: float) -> Cuts:
        """vᵀBv + Σ u·v²/x ≥ limit·Σ P·v², for each distinct mode whose gSCR is `below`."""
        ratio = modes.gscr
        close = np.isclose(ratio[:, :, None], ratio[:, None], rtol=1e-5, atol=0)
        lower = np.argsort(np.argsort(ratio, axis=1), axis=1)
        repeated = (close & (lower[:, None] < lower[:, :, None])).any(axis=2)
        chosen = np.nonzero((ratio < below) & ~repeated)
        strain = layout.row(wind=modes.strain[chosen])
        weights = layout.row(online=modes.strength[chosen]) - limit * strain
        return Cuts(chosen[0], weights, -modes.network[chosen], -strain)
