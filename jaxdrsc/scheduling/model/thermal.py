"""The limits and costs of the sources that link hours, as arrays that the families share."""

from typing import NamedTuple

import numpy as np

from jaxdrsc.study.units import Unit, column


class Flexibility(NamedTuple):
    """In MW, for each unit. No limit is a number that cannot bind.

    `start` holds output and reserve in the hour of a start, and `stop` in the hour before a stop.
    `last` holds the output alone in that hour.
    """

    least: np.ndarray
    most: np.ndarray
    up: np.ndarray
    down: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    last: np.ndarray


def flexibility(units: tuple[Unit, ...]) -> Flexibility:
    least, most, both = (column(units, name) for name in ("p_min_mw", "p_max_mw", "ramp_mw_per_h"))

    def given(name: str, default: np.ndarray) -> np.ndarray:
        values = column(units, name)
        return np.fmin(np.where(np.isnan(values), default, values), most)

    up, down = given("ramp_up_mw_per_h", both), given("ramp_down_mw_per_h", both)
    start = given("start_limit_mw", np.maximum(up, least))
    stop = given("stop_limit_mw", np.maximum(down, least))
    return Flexibility(
        least, most, up, down, np.minimum(start, least + up), stop, np.minimum(stop, least + down)
    )


class Kinks(NamedTuple):
    """Above `mw`, each MWh of `source` costs `extra_price` more."""

    source: np.ndarray
    mw: np.ndarray
    extra_price: np.ndarray


def kinks(sources: tuple[Unit, ...]) -> Kinks:
    rows = []
    for i, unit in enumerate(sources):
        if len(unit.cost_curve) > 2:
            mw, cost = np.transpose(unit.cost_curve)
            extra = np.diff(np.maximum.accumulate(np.diff(cost) / np.diff(mw)))
            rows += [
                (i, *kink)
                for kink in zip(mw[1:], extra, strict=False)
                if kink[1] > 0 and kink[0] < unit.p_max_mw
            ]
    source, mw, extra = np.reshape(rows, (-1, 3)).T
    return Kinks(source.astype(int), mw, extra)


class WarmStarts(NamedTuple):
    """A start of `source` costs `saving` less than a cold one.

    With a positive `off_h` it follows a stop exactly that many hours before. With a negative one,
    the unit has been off since before the window, and for less than −`off_h` hours.
    """

    source: np.ndarray
    off_h: np.ndarray
    saving: np.ndarray


def warm_starts(sources: tuple[Unit, ...], hours: int) -> WarmStarts:
    rows = []
    for i, unit in enumerate(sources):
        begin = max(unit.min_down_h, 1)
        for (_, cost), (end, _) in zip(unit.startup_costs, unit.startup_costs[1:], strict=False):
            if (saving := unit.startup_cost - cost) > 0:
                rows += [
                    (i, off_h, saving) for off_h in (-end, *range(begin, min(int(end), hours)))
                ]
            begin = max(begin, int(end))
    source, off_h, saving = np.reshape(rows, (-1, 3)).T
    return WarmStarts(source.astype(int), off_h.astype(int), saving)
