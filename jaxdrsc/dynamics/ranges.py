"""Every range of short-circuit ratios in which one plant is stable, with none overlooked."""

from itertools import pairwise

import numpy as np

from jaxdrsc.dynamics.converter import line_susceptance, on_a_line
from jaxdrsc.dynamics.device import STEADY, Device, Gains, SetPoint
from jaxdrsc.dynamics.gains import STRONGEST, WEAKEST, ConverterError
from jaxdrsc.dynamics.scanned import Scanned
from jaxdrsc.runtime.compiling import compiled

_INFINITE_BUS = 1000.0
# Up to this multiple of the grid's frequency a mode belongs to the controls, and not to the filter.
_SLOW = 2.0
_STRONG_GRIDS = np.geomspace(STRONGEST, _INFINITE_BUS, 49)


@compiled
def _linear_form(model: Device, gains: Gains, output: float) -> tuple:
    point = SetPoint(output)
    imbalance = model.imbalance(model.steady_state(gains, point), gains, point)
    return *on_a_line(model, gains, output), imbalance


def stable_ranges(
    model: Device, gains: Gains, output: float, strongest: float = STRONGEST
) -> list[tuple[float, float]]:
    """From weak to strong, between WEAKEST and `strongest`."""
    from scipy.optimize import brentq  # slow to import

    gains = {name: float(value) for name, value in gains.items()}
    fixed, line, imbalance = map(np.asarray, _linear_form(model, gains, float(output)))
    if not (np.abs(imbalance).max() < STEADY and np.isfinite(fixed + line).all()):
        raise ConverterError(
            f"has no single steady state at an output of {output:g} and a voltage of 1 near its "
            "given states"
        )
    step_up = gains["x_step_up_pu"]

    def growth(ratio: float) -> float:
        return np.linalg.eigvals(fixed + line * line_susceptance(ratio, step_up)).real.max()

    reactances = _crossing_reactances(fixed, line) - step_up
    crossings = 1 / reactances[(reactances > 1 / strongest) & (reactances < 1 / WEAKEST)]
    edges = np.unique([WEAKEST, *crossings, strongest])
    probes = [(ratio, growth(ratio) < 0) for ratio in np.sqrt(edges[1:] * edges[:-1])]
    ends = [WEAKEST] * bool(probes[0][1])
    ends += [brentq(growth, a, b, xtol=1e-13) for (a, s), (b, t) in pairwise(probes) if s != t]
    ends += [strongest] * bool(probes[-1][1])
    return list(zip(ends[::2], ends[1::2], strict=True))


def _crossing_reactances(fixed: np.ndarray, line: np.ndarray) -> np.ndarray:
    """Each X at which two eigenvalues of fixed + line/X may sum to 0, as they do on the axis.

    There the map S → A·S + S·Aᵀ of symmetric matrices is singular, which is an eigenproblem in X.
    """
    from scipy.linalg import eigvals, matrix_balance

    scale = matrix_balance(fixed + line, permute=False, separate=True)[1][0]
    rows, columns = np.triu_indices(len(fixed))
    basis = np.zeros((len(rows), *fixed.shape))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1.0

    def lyapunov(matrix: np.ndarray) -> np.ndarray:
        product = (matrix * scale / scale[:, None]) @ basis
        return product[:, rows, columns] + product[:, columns, rows]

    roots = eigvals(-lyapunov(line), lyapunov(fixed))
    roots = roots[np.isfinite(roots)]
    return roots.real[np.abs(roots.imag) <= 1e-3 * np.abs(roots)]  # one too many costs a probe


def only_ratio(model: Device, gains: Gains, output: float) -> float:
    """The withstand ratio, of a converter that is stable on every stronger grid and no weaker."""
    if isinstance(model, Scanned):
        return max(model.withstand(gains, SetPoint(output)).gain, WEAKEST)
    ranges = stable_ranges(model, gains, output)
    if len(ranges) == 1 and ranges[0][1] == STRONGEST:
        return ranges[0][0]
    spans = " and ".join(
        f"above {low:.4g}" if high == STRONGEST else f"from {low:.4g} to {high:.4g}"
        for low, high in ranges
    )
    if not ranges:
        raise ConverterError(f"is unstable on every grid at an output of {output:g}")
    fault = (
        "stable in several ranges" if ranges[-1][1] == STRONGEST else "unstable on a strong grid"
    )
    raise ConverterError(
        f"is {fault}: at an output of {output:g} it is stable only at short-circuit ratios {spans}"
    )


def ceiling(model: Device, gains: Gains) -> float | None:
    """The least ratio above STRONGEST at which the plant, idle or full, is unstable again.

    The audit sees no such grid, so only the filter's resonance may be the cause.
    """
    for output in (1.0, 0.5, 0.0):
        _require_no_slow_growth(model, gains, output)
    ranges = [r for output in (0, 1) for r in stable_ranges(model, gains, output, _INFINITE_BUS)]
    return min((high for _, high in ranges if STRONGEST < high < _INFINITE_BUS), default=None)


def _require_no_slow_growth(model: Device, gains: Gains, output: float) -> None:
    gains = {name: float(value) for name, value in gains.items()}
    fixed, line, _ = map(np.asarray, _linear_form(model, gains, output))
    for ratio in _STRONG_GRIDS:
        values = np.linalg.eigvals(fixed + line * line_susceptance(ratio, gains["x_step_up_pu"]))
        hertz = np.abs(values[values.real >= 0].imag) / (2 * np.pi)
        if (hertz < _SLOW * gains["frequency_hz"]).any():
            raise ConverterError(
                f"is unstable on a strong grid: at an output of {output:g} and a short-circuit "
                f"ratio of {ratio:.3g}, a mode of {hertz.min():.3g} Hz grows"
            )
