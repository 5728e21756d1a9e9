"""From a scan's file to sweeps in per unit, with q leading d and the current flowing in.

A scan that could mislead is refused here, with what to state or to measure.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxdrsc.dynamics.gains import SWINGS_HZ
from jaxdrsc.study.converters.scan_file import ScanFile, Sweep
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.settings import ScanKeys

_FEWEST = 15
# Two readings at one frequency may differ by this many times the scan's error.
_MOST_SCATTER = 6.0
# Neighbouring frequencies may be this many times apart, up to twice the grid's frequency.
_WIDEST_STEP = 2.05
# A scan may stop this far short of the output that it has to cover, in per unit.
_SHORTFALL_PU = 0.05
# Less active or reactive power than these says nothing of a scan's signs and scale.
_TELLING_POWER_PU = 0.3
_TELLING_REACTIVE_PU = 0.05
# Up to 1 Hz, a plant that is locked may fall short of its y_qq by this share, besides the noise.
_LOCK_ERROR = 0.04
_VOLTAGES_PU = (0.5, 1.5)
_MOST_POWER_PU = 2.0


def place(file: ScanFile, sweep: Sweep) -> str:
    assert sweep.point is not None
    return f"{file.name}, at P = {sweep.point[0]:g}, Q = {sweep.point[1]:g}, V = {sweep.point[2]:g}"


def read_sweeps(file: ScanFile, keys: ScanKeys, key: str, grid_hz: float) -> list[Sweep]:
    """One for each operating point, with rising frequencies. `key` names the converter's table."""
    bases = keys.scan_base_kv, keys.scan_base_mva
    if file.is_siemens and not all(bases):
        raise StudyError(
            f"{file.name} is in siemens, so it needs {key}.scan_base_kv and {key}.scan_base_mva: "
            "the rated voltage between lines, and the rating of what was scanned"
        )
    scale = bases[0] ** 2 / bases[1] if bases[0] and bases[1] else 1.0
    lags = file.q_lags if keys.scan_q is None else keys.scan_q == "lags"
    across = -1.0 if lags else 1.0
    signs = np.array([[1.0, across], [across, 1.0]]) * (-1 if keys.scan_current == "out" else 1)
    by_point = defaultdict(list)
    for sweep, point in zip(file.sweeps, _points(file, keys, key), strict=True):
        by_point[point].append(sweep)
    sweeps = []
    for point, parts in sorted(by_point.items()):
        hertz = np.concatenate([part.hertz for part in parts])
        admittance = np.concatenate([part.admittance for part in parts]) * scale * signs
        order = np.argsort(hertz, kind="stable")
        sweeps.append(Sweep(parts[0].sheet, point, hertz[order], admittance[order]))
        _require_sound(place(file, sweeps[-1]), sweeps[-1], keys.error, grid_hz)
    return sweeps


def _points(file: ScanFile, keys: ScanKeys, key: str) -> list[tuple[float, float, float]]:
    stated = {p.sheet: (p.power_pu, p.reactive_pu, p.voltage_pu) for p in keys.scan_points or ()}
    if len(stated) < len(keys.scan_points or ()) or (stated and file.flow):
        raise StudyError(f"{key}.scan_points gives a second operating point for one table")
    if file.flow and keys.scan_base_mva and keys.scan_base_kv:
        (mw, mvar, kv), mva = file.flow, keys.scan_base_mva
        stated[""] = mw / mva, mvar / mva, kv / keys.scan_base_kv
    lacking = [sweep.sheet for sweep in file.sweeps if sweep.point is None]
    if len(lacking) == 1 and set(stated) == {""}:
        stated = {lacking[0]: stated[""]}
    if missing := [sheet for sheet in lacking if sheet not in stated]:
        where = f" for the sheet {listed(missing)}" if any(missing) else ""
        example = f'sheet = "{missing[0]}", ' * any(missing)
        raise StudyError(
            f"{file.name} has no operating point{where}; add the column power_pu, or set "
            f"{key}.scan_points = [{{{example}power_pu = 1}}], or name Z-tool's scan_power_flow"
        )
    if spare := [f"'{sheet}'" for sheet in stated if sheet not in lacking]:
        raise StudyError(
            f"{key}.scan_points: {file.name} has no sheet {listed(spare)} that lacks its own point"
        )
    return [sweep.point or stated[sweep.sheet] for sweep in file.sweeps]


def _require_sound(where: str, sweep: Sweep, error: float, grid_hz: float) -> None:
    assert sweep.point is not None
    (power, reactive, voltage), hertz, y = sweep.point, sweep.hertz, sweep.admittance
    is_usual = _VOLTAGES_PU[0] < voltage < _VOLTAGES_PU[1]
    if not is_usual or max(abs(power), abs(reactive)) > _MOST_POWER_PU:
        raise StudyError(f"{where}: an operating point is in per unit of the rating, near 1")
    sizes = np.linalg.norm(y, axis=(1, 2))
    if (sizes == 0).any():
        raise StudyError(
            f"{where}: all four entries are 0 at {hertz[sizes.argmin()]:g} Hz; give more digits"
        )
    is_apart = np.linalg.norm(np.diff(y, axis=0), axis=(1, 2)) > _MOST_SCATTER * error * sizes[1:]
    if len(twice := hertz[1:][is_apart & (np.diff(hertz) == 0)]):
        raise StudyError(
            f"{where}: {twice[0]:g} Hz is there twice, with values that differ by far more than "
            "scan_error; keep one, or give each its own operating point"
        )
    if (count := len(np.unique(hertz))) < _FEWEST:
        raise StudyError(f"{where}: {count} frequencies are too few; measure {_FEWEST} or more")
    if hertz[0] > SWINGS_HZ:
        raise StudyError(
            f"{where}: it starts at {hertz[0]:g} Hz, and a slower mode could be the critical one; "
            f"measure down to {SWINGS_HZ:g} Hz or less"
        )
    is_gap = (hertz[1:] > _WIDEST_STEP * hertz[:-1]) & (hertz[1:] > SWINGS_HZ)
    for at in np.flatnonzero(is_gap & (hertz[:-1] < 2 * grid_hz))[:1]:
        raise StudyError(
            f"{where}: a mode could hide in its gap; measure between {hertz[at]:g} and "
            f"{hertz[at + 1]:g} Hz"
        )
    gain = np.linalg.eigvalsh(y[-1] + y[-1].conj().T)[0] / 2
    if hertz[-1] < grid_hz or (
        hertz[-1] < 2 * grid_hz and gain < -_MOST_SCATTER * error * sizes[-1]
    ):
        raise StudyError(
            f"{where}: it stops at {hertz[-1]:g} Hz, and a faster mode could be the critical one; "
            f"measure up to {2 * grid_hz:g} Hz or more"
        )


def require_outputs(name: str, powers: Sequence[float], who: str, low: float, high: float) -> None:
    """A scan must reach full output, and full charging if there is any."""
    for wanted, reached in ((high, max(powers)), (low, min(powers))):
        is_short = (
            reached < wanted - _SHORTFALL_PU if wanted > 0 else reached > wanted + _SHORTFALL_PU
        )
        if is_short and (wanted < 0 or wanted == high > 0):
            raise StudyError(
                f"{name} stops at an output of {reached:.3g}, and {who} reaches {wanted:.3g}; "
                "measure there too"
            )


def require_plant_signs(
    file: ScanFile, sweeps: list[Sweep], keys: ScanKeys, key: str, grid_hz: float
) -> None:
    """A plant that locks to the grid turns its current with the voltage.

    So well below the speed of that lock, y_qq is −P/V² and y_dq is −Q/V².
    """
    other_q = f'set {key}.scan_q to "leads" or "lags", whichever the scan has'
    is_proven = False
    for sweep in sweeps:
        assert sweep.point is not None
        power, reactive = np.array(sweep.point[:2]) / sweep.point[2] ** 2
        where, (ydq, yqq) = place(file, sweep), sweep.admittance[0, :, 1]
        if abs(power) > _TELLING_POWER_PU:
            is_locked = abs(yqq.imag) < 0.3 * abs(yqq.real)
            if yqq.real / power > 0 and is_locked:
                raise StudyError(
                    f"{where}: y_qq is {yqq.real:.3g} at {sweep.hertz[0]:g} Hz, where {-power:.3g} "
                    f'belongs; set {key}.scan_current to "in" or "out", whichever way it flows'
                )
            least = 1 - _LOCK_ERROR * max(sweep.hertz[0], 1.0) - 4 * keys.error
            low, high = (least, 1.5) if is_locked else (0.2, 5.0)
            if not low < abs(yqq / power) < high:
                raise StudyError(
                    f"{where}: y_qq is {abs(yqq):.3g} in size at {sweep.hertz[0]:g} Hz, where "
                    f"about {abs(power):.3g} belongs; if it is in siemens, or on another rating, "
                    f"check {key}.scan_base_kv and {key}.scan_base_mva"
                )
        if abs(reactive) > _TELLING_REACTIVE_PU:
            is_proven |= abs(ydq + reactive) < abs(reactive) / 2
            if abs(ydq - reactive) < abs(reactive) / 2:
                raise StudyError(
                    f"{where}: y_dq is {ydq.real:.3g} at {sweep.hertz[0]:g} Hz, where "
                    f"{-reactive:.3g} belongs, so q or the Mvar has the other sign; {other_q}"
                )
    if not (is_proven or keys.scan_q or file.q_lags or _shows_capacitor(sweeps, grid_hz)):
        raise StudyError(
            f"{file.name}: nothing in it shows that q leads d, and the other sign would give other "
            f"ratios; ask who made it, and {other_q}"
        )


def _shows_capacitor(sweeps: list[Sweep], grid_hz: float) -> bool:
    """A capacitor b adds j·b·f/f₀ to y_dd and y_qq, and with q leading 2b to y_qd − y_dq."""
    y = np.concatenate([sweep.admittance[-3:] for sweep in sweeps])
    speed = np.concatenate([sweep.hertz[-3:] for sweep in sweeps]) / grid_hz
    along = np.median((y[:, 0, 0] + y[:, 1, 1]).imag / speed)
    across = np.median((y[:, 1, 0] - y[:, 0, 1]).real)
    return bool(0 < along / 3 < across < 2 * along)


def require_source_signs(file: ScanFile, sweeps: list[Sweep], key: str, x_own_pu: float) -> None:
    """Between 3 and 12 Hz a source is much like its reactance, whose y_dq − y_qd is 2/x."""
    for sweep in sweeps:
        y = sweep.admittance[(sweep.hertz >= 3) & (sweep.hertz <= 12)]
        seen = float(np.median((y[:, 0, 1] - y[:, 1, 0]).real)) / 2
        if seen <= 0:
            raise StudyError(
                f"{place(file, sweep)}: from 3 to 12 Hz it is not inductive, as a source is; check "
                f"{key}.scan_q and {key}.scan_current"
            )
        if not 0.15 < seen * x_own_pu < 4:
            raise StudyError(
                f"{place(file, sweep)}: from 3 to 12 Hz it is like a reactance of {1 / seen:.3g}, "
                f"and the unit has {x_own_pu:.3g} on its rating; if it is in siemens, check "
                f"{key}.scan_base_kv and {key}.scan_base_mva"
            )
