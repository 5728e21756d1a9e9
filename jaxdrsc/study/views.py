"""A study seen after an outage, or from the buses whose fault level is held.

A view shares everything else with its study, so the index, the certificate, the pieces and the
audit serve it unchanged. Only `stability/reduction.py` looks at its `viewpoint`.
"""

from copy import copy
from dataclasses import replace
from typing import Any

from jaxdrsc.study.model import Study, Viewpoint
from jaxdrsc.study.outages import INTACT, Outage


def after(study: Study, outage: Outage, *, rescaled: bool = False) -> Study:
    """Its limit is the security limit. A `rescaled` view keeps the study's limit, and has its
    index multiplied to suit, so that one constraint can hold it beside the intact index."""
    point = replace(study.viewpoint or Viewpoint(study), intact=study, outage=outage)
    if rescaled:
        return _view(study, replace(point, loading=study.security_limit / study.limit))
    return _view(study, point, limit=study.limit if point.buses else study.security_limit)


def at_buses(study: Study, buses: tuple[int, ...]) -> Study:
    """These buses stand in for the farms, and the limit is 1. With F MW at one of them, gSCR is
    that bus's fault level divided by F MVA."""
    return _view(with_reactances_only(study), Viewpoint(None, INTACT, buses), limit=1.0)


def with_reactances_only(study: Study) -> Study:
    """Judged by gSCR, if the study has an index of its user's own."""
    if study.custom_index is None:
        return study
    view = _view(study, None, index="gscr")
    vars(view).update(custom_index=None, uncertainty=study.uncertainty.of_reactances)
    return view


def _view(study: Study, viewpoint: Viewpoint | None, **stability: Any) -> Study:
    """A shallow copy, since there are hundreds and the study has been checked already."""
    if viewpoint and viewpoint.buses:
        stability["index"] = "gscr"
    view, changed = copy(study), study.settings.stability.model_copy(update=stability)
    settings = study.settings.model_copy(update={"stability": changed})
    vars(view).update(viewpoint=viewpoint, settings=settings)
    return view
