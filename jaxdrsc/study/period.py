"""Which hours of the profiles a study covers: `schedule.start`, and ranges of days."""

from collections.abc import Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.profiles import Profiles
from jaxdrsc.study.settings import ScheduleSettings


def scheduled_profiles(whole: Profiles, plan: ScheduleSettings) -> Profiles:
    """The hours from `start` on, with those that the last rolling window looks ahead to."""
    if plan.start is None:
        return whole
    first = _row(whole, plan.start)
    left = len(whole.demand_mw) - first
    hours = plan.hours or left
    if hours > left:
        raise StudyError(
            f"schedule.hours is {hours}, but the profiles have {left} hour(s) from "
            f"schedule.start = {plan.start}; start earlier, or schedule fewer hours"
        )
    if plan.window_h:
        hours = max(hours, (hours - 1) // plan.step_h * plan.step_h + plan.window_h)
    return whole.part(first, first + hours)


def _row(whole: Profiles, start: int | str) -> int:
    if isinstance(start, int):
        last = whole.first_hour + len(whole.demand_mw) - 1
        if not whole.first_hour <= start <= last:
            raise StudyError(
                f"schedule.start is {start}, but the profiles have hours "
                f"{whole.first_hour} to {last}"
            )
        return start - whole.first_hour
    if whole.times is None:
        raise StudyError(
            f"schedule.start is {start}, but the profiles have no dates that are certain; write "
            "them as 2030-01-31 13:00, or give the number of the hour, from 0"
        )
    # A bare date matches every hour of its day.
    wanted = np.datetime64(start)
    for row in np.flatnonzero(whole.times.astype(wanted.dtype) == wanted)[:1]:
        return int(row)
    raise StudyError(
        f"schedule.start is {start}, but no hour of the profiles begins then; they run from "
        f"{stamp(whole.times[0])} to {stamp(whole.times[-1])}"
    )


def stamp(time: np.datetime64) -> str:
    return str(time.astype("datetime64[m]")).replace("T", " ")


def start_values(given: Iterable[Any]) -> list[Any]:
    """Values of `schedule.start` with dates as text, and each FIRST..LAST as its days."""
    values: list[Any] = []
    for value in [given] if isinstance(given, str) else given:
        if isinstance(value, str) and ".." in value:
            values += _days(value)
        elif isinstance(value, datetime):
            values.append(value.isoformat(" ", "minutes"))
        else:
            values.append(value.isoformat() if isinstance(value, date) else value)
    return values


def _days(text: str) -> list[str]:
    count = 0
    with suppress(ValueError):
        first, last = (date.fromisoformat(part.strip()) for part in text.split(".."))
        count = (last - first).days + 1
    if count < 1:
        raise StudyError(
            f"schedule.start: '{text}' is not a range of days; write the first and the last, "
            "as in 2020-01-01..2020-01-14"
        )
    limits.require_at_most(count, limits.SWEEP_POINTS, f"days in {text}")
    return [(first + timedelta(days)).isoformat() for days in range(count)]
