"""The model of a scan, and how far the scan's error leaves what is derived from it in doubt."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from jaxdrsc.dynamics.device import Device, Gains, SetPoint, TunedModel, linearised
from jaxdrsc.dynamics.gains import STRONGEST
from jaxdrsc.dynamics.loop import Crossing, growing_hz
from jaxdrsc.dynamics.rational import fit_orders, refits, samples_of
from jaxdrsc.dynamics.scanned import Scanned, scanned
from jaxdrsc.runtime.threads import one_blas_thread
from jaxdrsc.study.converters.scan_file import ScanFile, Sweep
from jaxdrsc.study.converters.scan_reading import place, read_sweeps
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.settings import ScanKeys

# A plant's poles are damped by at least this, so that none fits a single noisy point. A source's
# stator rings at the grid's frequency with far less.
_PLANT_DAMPING = 0.05
_SOURCE_DAMPING = 0.002
_REFITS = 24
# A fit may miss the points by this many times the stated error.
_MOST_MISFIT = 3.0
# A scan cannot decide a figure that its fits leave in doubt by more than this share.
_MOST_DOUBT = 0.1
# A critical frequency needs points this near on both sides, as a ratio of frequencies.
_NEAR = 1.5


@dataclass(frozen=True, eq=False)
class ScanFit:
    """`rivals` are fits of neighbouring orders, and `refits` fits of this one to fresh noise.

    `misfit` is the root mean square error of an entry, as a fraction of its size.
    """

    file: ScanFile
    sweeps: list[Sweep]
    model: Scanned
    rivals: list[Scanned]
    refits: list[Scanned]
    misfit: float

    @property
    def summary(self) -> str:
        (low, high), poles = self.model.scanned_hz, 2 * len(self.model.rational.sections)
        return (
            f"{self.file.name}: {len(self.sweeps)} operating point(s), {low:g} to {high:g} Hz, "
            f"fitted with {poles} poles to {self.misfit:.2%}"
        )

    @property
    def powers(self) -> list[float]:
        return sorted(set(self.model.points[:, 0].tolist()))

    def doubt(self, figure: Callable[[Device], float], what: str, hertz: float) -> float:
        """The relative standard deviation of a figure, from the noise and the choice of order."""
        own, rivals = figure(self.model), [figure(rival) for rival in self.rivals]
        noise = np.array([figure(refit) for refit in self.refits]) / own - 1
        order = np.abs(np.array(rivals) / own - 1).max(initial=0.0)
        scatter = np.sqrt(np.mean(noise**2))
        doubt = float(np.hypot(scatter, order))
        if not doubt <= _MOST_DOUBT:
            near = f"near {hertz:.3g} Hz" if hertz else "at the lowest frequencies"
            raise StudyError(
                f"{self.file.name} cannot decide {what}: fits of several orders give "
                f"{', '.join(f'{value:.3g}' for value in (own, *rivals))}, and noise moves it by "
                f"{scatter:.0%}; measure more frequencies, with less noise, {near}"
            )
        return doubt

    def crossings(self, gains: Gains) -> list[Crossing]:
        """A plant's withstand ratio and critical frequency at each scanned point."""
        return [self.model.withstand(gains, SetPoint(*point)) for point in self.model.points]


@lru_cache(maxsize=32)
def fit_scan(file: ScanFile, keys: ScanKeys, key: str, grid_hz: float, is_source: bool) -> ScanFit:
    sweeps = read_sweeps(file, keys, key, grid_hz)
    damping = _SOURCE_DAMPING if is_source else _PLANT_DAMPING
    hertz, values = [s.hertz for s in sweeps], [s.admittance for s in sweeps]
    with one_blas_thread():
        samples = samples_of(hertz, values, keys.error, damping)
        best, *rivals = fit_orders(samples)
        if best.misfit > _MOST_MISFIT:
            raise StudyError(
                f"{file.name}: the best stable model misses its points by "
                f"{best.misfit * keys.error:.1%}, and {key}.scan_error is {keys.error:g}; look for "
                "a wrong row, or raise scan_error if the scan is that noisy"
            )
        drawn = refits(samples, best, _REFITS)
    points = np.array([sweep.point for sweep in sweeps])
    band = float(max(row[0] for row in hertz)), float(min(row[-1] for row in hertz))
    model, *others = (
        scanned(one, points, band) for one in (*(t.rational for t in (best, *rivals)), *drawn)
    )
    count = len(rivals)
    return ScanFit(file, sweeps, model, others[:count], others[count:], best.misfit * keys.error)


def plant_doubt(fit: ScanFit, gains: Gains, key: str) -> float:
    """Of the withstand ratio, at the scanned point where it is largest."""
    doubts = []
    for sweep, crossing in zip(fit.sweeps, fit.crossings(gains), strict=True):
        assert sweep.point is not None
        where, point = place(fit.file, sweep), SetPoint(*sweep.point)
        _require_stable_when_strong(where, TunedModel(fit.model, gains), point, crossing, key)
        _require_points_near(where, sweep.hertz, crossing.frequency_hz)

        def ratio(model: Device, point: SetPoint = point) -> float:
            assert isinstance(model, Scanned)
            # A plant that needs little is judged by how much its need could change.
            return max(model.withstand(gains, point).gain, 0.5)

        what = f"the withstand ratio at an output of {point.power_pu:g}"
        doubts.append(fit.doubt(ratio, what, crossing.frequency_hz))
    return max(doubts)


def _require_stable_when_strong(
    where: str, plant: TunedModel, point: SetPoint, crossing: Crossing, key: str
) -> None:
    """The eigenvalues also see what grows without crossing, as a control with the wrong sign."""
    (linear,), gains = linearised(plant, point), plant.gains
    low, high = plant.model.band_hz
    for ratio in np.geomspace(min(max(1.2 * crossing.gain, 1.0), STRONGEST), STRONGEST, 4):
        hertz = growing_hz(linear, 1 / ratio + gains["x_step_up_pu"], gains["frequency_hz"])
        if ((hertz > low) & (hertz < high)).any() or crossing.gain > STRONGEST:
            raise StudyError(
                f"{where}: this plant is unstable even at a short-circuit ratio of {ratio:.3g}; "
                f"check {key}.scan_q, {key}.scan_current and the bases"
            )


def _require_points_near(where: str, hertz: np.ndarray, critical: float) -> None:
    is_near = np.abs(np.log(hertz / (critical or 1.0))) < np.log(_NEAR)
    sides = (is_near & (hertz < critical)).any(), (is_near & (hertz > critical)).any()
    if critical and not (all(sides) and hertz[-1] > _NEAR * critical):
        raise StudyError(
            f"{where}: its critical frequency is about {critical:.3g} Hz, with too few points "
            f"around it; measure from {critical / 2:.3g} to {2 * critical:.3g} Hz"
        )
