"""Settings that were given, but that change nothing."""

import numpy as np

from jaxdrsc.study.checks.converters import converter_notes
from jaxdrsc.study.checks.security import opened_branches
from jaxdrsc.study.errors import listed
from jaxdrsc.study.model import Study
from jaxdrsc.study.samples import least_draws
from jaxdrsc.study.settings import Scenarios, UncertaintySettings

# A measured mean this many times the stated one suggests another base.
_FAR = 1.5


def idle_settings(study: Study) -> list[str]:
    """A note for each, which says what would make it count."""
    notes = _idle_security(study) + _idle_scenarios(study)
    plan, index = study.settings.schedule, study.settings.stability.index
    if not study.has_network:
        notes += [
            f"[{name}] has no effect in a study without a network"
            for name in ("stability", "uncertainty", "surrogate", "audit")
            if getattr(study.settings, name).model_dump(exclude_defaults=True)
        ]
    if plan.step_h != 1 and plan.window_h is None:
        notes.append(f"schedule.step_h = {plan.step_h} has no effect without schedule.window_h")
    if plan.reserve_respects_ramps and not plan.has_reserve:
        notes.append("schedule.reserve_respects_ramps has no effect without a reserve")
    if plan.demand_areas and not (plan.line_limits or plan.ac or study.network.islands > 1):
        notes.append("schedule.demand_areas has no effect without schedule.line_limits")
    notes += _idle_controls(study) + _idle_uncertainty(study) + converter_notes(study)
    if study.custom_index is not None and index != "gscr":
        notes.append(
            f"stability.index = {index} has no effect, because the study is judged by the "
            f"{'' if study.has_several_indices else 'function '}{study.index_name}"
        )
    return notes


def _idle_controls(study: Study) -> list[str]:
    plan, security, notes = study.settings.schedule, study.settings.security, []
    for key, is_tap in (("switch_shunts", False), ("switch_taps", True)):
        asked = getattr(plan, key)
        if asked == "none" or any(
            (c.branch is not None) == is_tap for c in study.controls.values()
        ):
            continue
        has = "marks none as moving; try all" if asked == "file" else "has none"
        why = f", because {study.network.name} {has}" if plan.ac else " without schedule.ac"
        notes.append(f"schedule.{key} = {asked} has no effect{why}")
    if plan.voltage_band_pu and not plan.ac:
        notes.append("schedule.voltage_band_pu is only checked, and not held, without schedule.ac")
    if security.voltage_band_pu and not security.ac:
        notes.append("security.voltage_band_pu has no effect without security.ac")
    return notes


def _idle_uncertainty(study: Study) -> list[str]:
    given, notes = study.settings.uncertainty, []
    if given.degrees_of_freedom and given.distribution != "student-t":
        notes.append("uncertainty.degrees_of_freedom has no effect unless distribution = student-t")
    if (samples := study.samples) is None:
        return notes
    uncertainty, confidence = study.uncertainty, study.settings.stability.confidence
    if samples.ignored:
        notes.append(f"{samples.name}: ignored column {listed(samples.ignored)}")
    stated = [unit.x_pu * credit for unit, credit in zip(study.sources, study.credits, strict=True)]
    stated += [*study.network.x_pu[[*uncertainty.branches]]]
    measured = [i for i in uncertainty.measured if i < uncertainty.reactances]
    far = [i for i in measured if not stated[i] / _FAR < uncertainty.mean[i] < stated[i] * _FAR]
    notes += [
        f"{samples.name}: {uncertainty.names[i]} has a mean of {uncertainty.mean[i]:.4g}, which "
        f"replaces its reactance of {stated[i]:.4g}; samples must be on the network's base"
        for i in far[:3]
    ]
    spreads = ["uncertainty.cv"] * (given.cv != UncertaintySettings().cv)
    spreads *= len(measured) == uncertainty.reactances
    sources = [unit for i, unit in enumerate(study.sources) if i in measured]
    spreads += [f"the cv of {unit.name}" for unit in sources if unit.cv is not None]
    spreads += ["uncertainty.correlation"] * (given.correlation is not None)
    if spreads:
        notes.append(f"{samples.name} overrides {listed(spreads)} for the parameters that it holds")
    if uncertainty.rows is not None and len(uncertainty.rows) < (least := least_draws(confidence)):
        notes.append(
            f"{samples.name} has {len(uncertainty.rows)} samples, and no schedule can pass the "
            f"audit at a confidence of {confidence:g} with fewer than {least:,}; add samples, or "
            "set uncertainty.distribution to draw from their mean and covariance instead"
        )
    return notes


def _idle_security(study: Study) -> list[str]:
    settings, notes = study.settings, []
    if settings.security.limit and not study.outages:
        notes.append("security.limit has no effect without security.outages")
    if settings.rules.frequency_hz and not settings.rules.rocof_hz_per_s:
        notes.append("rules.frequency_hz has no effect on a schedule without rules.rocof_hz_per_s")
    if not settings.strength.condenser_mva:
        given = settings.strength.model_dump(exclude_defaults=True, exclude={"buses"})
        notes += [f"strength.{key} has no effect without strength.condenser_mva" for key in given]
    if settings.strength.buses and not study.is_coupled:
        notes.append(
            "strength.buses has no effect, because strength is valued for gSCR and withstand only"
        )
    splitting = [outage.name for outage in study.outages if outage.splits]
    if settings.security.ac:
        return notes
    if settings.security.emergency_ratings and not opened_branches(study):
        notes.append(
            "security.emergency_ratings has no effect, because security.outages lists no branch "
            "that can open without splitting the network"
        )
    elif settings.security.emergency_ratings and splitting:
        notes.append(
            "security.emergency_ratings has no effect after the outages that split the network: "
            f"{listed(splitting, 5)}"
        )
    return notes


def _idle_scenarios(study: Study) -> list[str]:
    given, plan, notes = study.settings.scenarios, study.settings.schedule, []
    if given.quantiles == Scenarios().quantiles:
        # A list of errors shifts even the median scenario, where a standard deviation does not.
        notes += [
            f"scenarios.{name} = {error:g} has no effect without scenarios.quantiles, "
            "such as [0.1, 0.5, 0.9]"
            for name in ("wind_error", "demand_error")
            if not isinstance(error := getattr(given, name), tuple) and error
        ]
    elif not (np.any(given.wind_error) or np.any(given.demand_error)):
        notes.append(
            "scenarios.quantiles has no effect without scenarios.wind_error or "
            "scenarios.demand_error: every scenario is the same"
        )
    ahead = plan.window_h - plan.step_h if plan.window_h else study.hours - 1
    late = [hour for hour in given.branch_hours if hour > ahead]
    if late and (given.branch_hours, given.quantiles) != ((1,), (0.5,)):
        notes.append(
            f"scenarios.branch_hours {late} has no effect, because the "
            f"{'window' if plan.window_h else 'horizon'} ends before that"
        )
    return notes
