"""Limit equations as constraints of a PyPSA model."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxdrsc.inputs.pypsa.components import active
from jaxdrsc.limits.table import read_limits
from jaxdrsc.results.pypsa.matching import (
    available_mw,
    can_be_online,
    components,
    link_names,
    require_whole_sources,
)
from jaxdrsc.study.converters.connection import connection_terms
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.model import Study
from jaxdrsc.study.units import column


def add_limits(network: Any, limits: Any, study: Study) -> None:
    """Add `limits`, a file or DataFrame like limits.csv, to every snapshot of the network's model.

    It also adds the two rules of `study` that PyPSA has no attribute for: the units of a group run
    pro rata, and a must-run unit is online.
    """
    places, arrays = components(network, study), read_limits(study, limits)
    if getattr(network, "_model", None) is None:
        raise StudyError(
            "the PyPSA network has no model yet; call network.optimize.create_model() first, or "
            "call add_limits from extra_functionality"
        )
    require_whole_sources(network, study, is_solved=False)
    for kind, own in places.items():
        if others := list(active(network, kind).index.difference(own.index)):
            message = f"the limits leave out {kind} that {study.name} lacks: {listed(others)}"
            warnings.warn(message, stacklevel=2)
    model = network.model
    snapshots = model.variables["Generator-p"].indexes["snapshot"]
    available = available_mw(network, study, snapshots)
    able = can_be_online(network, study, available)
    capacity = column(study.units, "p_max_mw")
    # Connected capacity is fixed_mw + per_mw · output.
    fixed_mw, per_mw = np.zeros((2, *able.shape))
    share = available[:, study.is_farm] / capacity[study.is_farm]
    fixed_mw[:, study.is_farm], per_mw[:, study.is_farm] = connection_terms(study.farms, share)
    power, connected, online = arrays.coefficients.values()

    def among(variable: str, kind: str) -> pd.Series:
        """The active units that have this variable."""
        names = model.variables[variable].indexes["name"] if variable in model.variables else []
        own = places[kind][places[kind].index.isin(names)]
        return own[network.c[kind].static.active[own.index].to_numpy(bool)]

    generators = among("Generator-p", "generators")
    switched = among("Generator-status", "generators")
    stores = among("StorageUnit-p_dispatch", "storage_units")
    if arrays.names:
        rows = pd.Index(arrays.names, name="limit")
        terms = (
            ("Generator-p", generators, power + connected * per_mw[:, None]),
            ("StorageUnit-p_dispatch", stores, power + 0 * per_mw[:, None]),
            ("Generator-status", switched, online * able[:, None]),
        )
        left = [
            (
                model[variable].sel(name=own.index)
                * _labelled(weights[..., own], snapshots, rows, own)
            )
            for variable, own, weights in terms
            if len(own)
        ]
        if len(links := link_names(network, study)):
            left.append(_through_links(model, study, links, rows, snapshots, power))
        is_fixed = ~np.isin(np.arange(len(capacity)), switched)
        room = arrays.bound_mw - (able * fixed_mw) @ connected.T - (able * is_fixed) @ online.T
        total = sum((part.sum("name") for part in left[1:]), left[0].sum("name"))
        model.add_constraints(total <= _labelled(room, snapshots, rows), name="jaxdrsc-limits")
    _add_unit_rules(model, study, generators, switched, pd.DataFrame(able, snapshots))


def _labelled(values: np.ndarray, snapshots: pd.Index, rows: pd.Index, own: Any = None) -> Any:
    import xarray

    axes = [("snapshot", snapshots), ("limit", rows)]
    return xarray.DataArray(values, axes if own is None else [*axes, ("name", own.index)])


def _through_links(
    model: Any,
    study: Study,
    names: pd.Index,
    rows: pd.Index,
    snapshots: pd.Index,
    power: np.ndarray,
) -> Any:
    """A terminal's power counts either way, so a further variable is at least its link's flow."""
    links, flow = study.links, model["Link-p"].sel(name=names)
    size = model.add_variables(lower=0, coords=[snapshots, names], name="jaxdrsc-link-size")
    model.add_constraints(size - flow >= 0, name="jaxdrsc-link-forwards")
    model.add_constraints(size + flow >= 0, name="jaxdrsc-link-backwards")
    arrives = np.where(links.column("p_min_mw") < 0, 1.0, links.column("efficiency"))
    weights = power[:, links.start] * (links.start >= 0) + power[:, links.end] * arrives
    weights = np.broadcast_to(weights, (len(snapshots), *weights.shape))
    return size * _labelled(weights, snapshots, rows, pd.Series(0, names))


def _add_unit_rules(
    model: Any, study: Study, generators: pd.Series, switched: pd.Series, able: pd.DataFrame
) -> None:
    leaders: dict[str, Any] = {}
    for name, place in generators.items():
        if (unit := study.units[place]).kind == "gfl":
            share = model["Generator-p"].sel(name=name, drop=True) / unit.p_max_mw
            if (leader := leaders.setdefault(unit.group, share)) is not share:
                model.add_constraints(
                    unit.p_max_mw * (share - leader) == 0, name=f"jaxdrsc-group-{place}"
                )
    for name, place in switched.items():
        if study.units[place].must_run:
            status, least = model["Generator-status"].sel(name=name, drop=True), able[place]
            model.add_constraints(status >= least.astype(float), name=f"jaxdrsc-must-run-{place}")
