"""A fitted case's stability constraint, for a CVXPY model of the user's own."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from jaxdrsc.cases.catalogue import CASES, chosen_cases
from jaxdrsc.cases.fitted.case import FittedCase
from jaxdrsc.schedules.schedule import Schedule
from jaxdrsc.scheduling.model.surrogate import Cone, SurrogateConstraint
from jaxdrsc.stability.indices import equivalent_output
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.model import Study
from jaxdrsc.study.own.features import feature_expression
from jaxdrsc.surrogate.parts import group_shares
from jaxdrsc.uncertainty.propagation import known_moments


def stability_constraints(
    source: Study | Schedule,
    online: Any,
    power_mw: Any,
    case: str | None = None,
    *,
    connected_mw: Any = None,
) -> list[cp.Constraint]:
    """μᵀX − k_η·‖LᵀX‖ ≥ limit in each row of `online` (sources) and `power_mw` (gfl units).

    A study gives its one fit for `case`, by default "robust". A schedule gives the fit or the
    pieces that it met. The constraints are exact where the statuses are 0 or 1. The index
    `withstand` also takes `connected_mw`, which by default is all capacity.
    """
    study, cones, limit = (
        _of_schedule(source, case) if isinstance(source, Schedule) else _of_study(source, case)
    )
    online = _as_rows("online", online, len(study.sources), "source")
    power_mw = _as_rows("power_mw", power_mw, len(study.farms), "gfl unit")
    if online.shape[0] != power_mw.shape[0]:
        raise StudyError(f"online has {online.shape[0]} rows, and power_mw {power_mw.shape[0]}")
    if connected_mw is not None:
        connected_mw = _as_rows("connected_mw", connected_mw, len(study.farms), "gfl unit")
    power_mw = equivalent_output(study, power_mw, connected_mw)
    wind = power_mw @ group_shares(study)
    x, constraints = feature_expression(cones[0].features, online, wind)
    constraints += _where_the_fit_holds(study, online, power_mw, wind)
    scale = SurrogateConstraint(cones, limit).scale
    for cone in cones:
        slack = x @ (cone.mean / scale) - limit / scale
        is_linear = not cone.spread.any()
        constraints.append(slack >= 0 if is_linear else cp.SOC(slack, x @ (cone.spread / scale), 1))
    return constraints


def _fitted_case(study: Study, name: str) -> FittedCase:
    (case,) = chosen_cases(study, [name])[:1]
    if not isinstance(case, FittedCase):
        fitted = ", ".join(key for key, kind in CASES.items() if isinstance(kind, FittedCase))
        raise StudyError(f"the case {name} has no fit, so no cone; use one of: {fitted}")
    return case


def _of_study(study: Study, name: str | None) -> tuple[Study, list[Cone], float]:
    if not isinstance(study, Study):
        raise StudyError(f"a cone comes from a study or a schedule, not {type(study).__name__}")
    case = _fitted_case(study, name or "robust")
    limit = case.limit(study)
    if study.outages:
        raise StudyError(
            "the study's one fit is of the intact grid, and security.outages is set; pass a "
            "schedule of the study, whose pieces cover the outages that it met"
        )
    surrogate = case.fit(study)
    for message in known_moments(surrogate).warnings if case.uses_moments else ():
        warnings.warn(message, stacklevel=3)
    return study, [case.cone(study, surrogate)], limit


def _of_schedule(schedule: Schedule, name: str | None) -> tuple[Study, list[Cone], float]:
    study, case = schedule.study, _fitted_case(schedule.study, schedule.case)
    if name not in (None, schedule.case):
        raise StudyError(f"this schedule is of the case {schedule.case}, not {name}")
    if schedule.pieces:
        return study, [piece.cone for piece in schedule.pieces], case.limit(study)
    if schedule.surrogate is None:
        raise StudyError(
            f"this schedule of {schedule.case} met no fit and no piece; pass its study"
        )
    return study, [case.cone(study, schedule.surrogate)], case.limit(study)


def _as_rows(name: str, given: Any, size: int, each: str) -> cp.Expression:
    values = given if isinstance(given, cp.Expression) else cp.Constant(np.asarray(given, float))
    if values.ndim not in (1, 2) or values.shape[-1] != size:
        raise StudyError(
            f"{name} has shape {values.shape}; it needs a row for each hour and {size} columns, "
            f"one for each {each} in file order"
        )
    if not values.is_affine():
        raise StudyError(f"{name} must be a variable or a linear expression")
    return cp.reshape(values, (values.size // size, size), order="C")


def _where_the_fit_holds(
    study: Study, online: cp.Expression, power_mw: cp.Expression, wind: cp.Expression
) -> list[cp.Constraint]:
    """It has seen only must-run sources online, and each group's plants running pro rata."""
    constraints = [online >= 0, online <= 1, wind >= 0, wind <= 1]
    if always := [i for i in range(len(study.sources)) if i not in study.switchable]:
        constraints.append(online[:, always] == 1)
    groups = study.needs.capacity_mw.argmax(axis=0).tolist()
    if later := [i for i, group in enumerate(groups) if group in groups[:i]]:
        constraints.append(power_mw[:, later] == wind @ study.needs.capacity_mw[:, later])
    return constraints
