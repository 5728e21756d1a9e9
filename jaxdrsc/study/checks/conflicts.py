"""Settings that disagree with each other, or with a study's data."""

import math

import numpy as np

from jaxdrsc.study import limits
from jaxdrsc.study.checks.islands import island_conflicts
from jaxdrsc.study.checks.security import rule_conflicts
from jaxdrsc.study.data import StudyData
from jaxdrsc.study.demand import demand_conflicts
from jaxdrsc.study.errors import Problems, StudyError, listed


def require_consistent(study: StudyData) -> None:
    problems = Problems([*_conflicts(study), *island_conflicts(study), *rule_conflicts(study)])
    with problems.gather():
        _ = study.outages
    with problems.gather():
        _ = study.converters
        _require_converters(study)
        _ = study.source_models
    with problems.gather():
        _ = study.uncertainty
    with problems.gather():
        _require_enumerable(study)
    with problems.gather():
        _ = study.own_rows
    if study.settings.schedule.ac:
        with problems.gather():
            study.require_ac_data("schedule.ac")
    problems.raise_any()


def _conflicts(study: StudyData) -> list[str]:
    settings, rows = study.settings, len(study.profiles.demand_mw)
    plan, confidence = settings.schedule, settings.stability.confidence
    ambiguity = settings.uncertainty.ambiguity
    notice = max(unit.startup_time_h for unit in study.sources)
    scenarios = len(settings.scenarios.quantiles) ** len(settings.scenarios.branch_hours)
    checks = {
        f"schedule.hours is {study.hours}, but the profiles have {rows} rows": study.hours > rows,
        f"stability.limit is {study.limit:g}; a short-circuit ratio needs a positive limit": (
            study.custom_index is None and study.limit <= 0
        ),
        f"stability.confidence is {confidence:g}; the {ambiguity} set needs 0.5 or more": (
            ambiguity in ("symmetric", "gaussian") and confidence < 0.5
        ),
        f"schedule.line_limits needs loads in {study.network.name} to spread demand over": (
            plan.line_limits and not plan.demand_areas and study.network.load_mw.sum() <= 0
        ),
        f"schedule.window_h is {plan.window_h}; it needs step_h plus the longest start-up time, "
        f"{plan.step_h + notice} hours, or slow units could never be started": (
            plan.window_h is not None and plan.window_h < plan.step_h + notice
        ),
        "schedule.ac cannot be combined with schedule.window_h; schedule the hours in one window": (
            plan.ac and plan.window_h is not None
        ),
        "security.ac needs schedule.ac = true and security.outages": (
            settings.security.ac and not (plan.ac and settings.security.is_asked)
        ),
        "schedule.line_limits needs a network, and the study has none": (
            plan.line_limits and not study.has_network
        ),
        "system.wind_capacity_mw needs wind or solar plant of kind gfl or gfm to scale": (
            settings.system.wind_capacity_mw is not None
            and not any(unit.is_wind for unit in study.listed_units)
        ),
        f"hours times scenarios is past the limit of {limits.NODES:,}; set schedule.window_h": (
            (plan.window_h or study.hours) * scenarios > limits.NODES
        ),
    }
    found = [message for message, failed in checks.items() if failed]
    return found + demand_conflicts(plan, study.network, study.profiles)


def _require_converters(study: StudyData) -> None:
    lacking = [study.farms[i].name for i in np.flatnonzero(study.converter_of < 0)]
    if lacking and study.is_withstand and study.has_network:
        raise StudyError(
            f"stability.index = withstand needs a converter for {listed(lacking, 5)}; name one in "
            "stability.converter, such as published or damped, or in the units' converter column"
        )


def _require_enumerable(study: StudyData) -> None:
    if levels := study.settings.surrogate.levels:
        limits.require_at_most(
            math.prod([2] * len(study.switchable) + [levels] * len(study.needs.blocks)),
            limits.TRAINING_POINTS,
            f"surrogate.levels = {levels} with {len(study.switchable)} switchable sources and "
            f"{len(study.needs.blocks)} group(s), training points",
            "Use surrogate.samples instead.",
        )
