"""The days of a plan, and the few that stand for them all while a portfolio is chosen."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.period import start_values
from jaxdrsc.study.units import column

# Each day that counts, by its place among all days, with its share of the year.
Weights = dict[int, float]


def day_studies(study: Study, days: Iterable[Any] | None) -> dict[str, Study]:
    """By their starts. Without `days`, the study's own period is the only one."""
    if days is None:
        start = study.settings.schedule.start
        return {str(start or 0): replace(study, whole_profiles=None, origin=None)}
    if not (starts := start_values(days)):
        raise StudyError("a plan needs at least one day")
    hours = {"schedule.hours": study.settings.schedule.hours or 24}
    each = {str(day): study.with_settings(hours | {"schedule.start": day}) for day in starts}
    return {day: replace(one, whole_profiles=None, origin=None) for day, one in each.items()}


def strata(days: list[Study], count: int) -> dict[int, list[int]]:
    """Each chosen day, with the days that it stands for.

    Stability costs most where the plants could meet most of the demand. So the days are ranked by
    that share, and the groups are smallest at the top.
    """
    order = np.argsort([-_share_of_plants(day) for day in days], kind="stable")
    count = min(count, len(days))
    steps = np.arange(1, count)
    ends = steps + np.round((len(days) - count) * (steps / count) ** 2).astype(int)
    return {int(part[len(part) // 2]): part.tolist() for part in np.split(order, ends)}


def with_days(groups: dict[int, list[int]], joining: list[int]) -> dict[int, list[int]]:
    """A day that joins the choice stands for itself alone."""
    rest = {day: [one for one in group if one not in joining] for day, group in groups.items()}
    return rest | {day: [day] for day in joining}


def weights_of(groups: dict[int, list[int]]) -> Weights:
    total = sum(map(len, groups.values()))
    return {day: len(group) / total for day, group in groups.items()}


def _share_of_plants(day: Study) -> float:
    mw = day.profiles.availability(day.farms) @ column(day.farms, "p_max_mw")
    return float(np.mean((mw / day.profiles.demand_mw.clip(1e-9))[: day.hours].clip(max=2) ** 2))
