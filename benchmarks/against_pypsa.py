"""`none` against PyPSA on the same data, with and without line limits and storage.

The argument `imported` reads PyPSA's networks as studies, and `limits` gives PyPSA limit equations.
"""

import logging
import sys
import warnings
from dataclasses import replace

import numpy as np
import pypsa

import jaxdrsc
from benchmarks.measure import show, timed
from jaxdrsc.study.units import Unit

GAP, SECONDS = 1e-6, 120
BATTERY = Unit(
    "battery",
    "gfl",
    16,
    500,
    marginal_cost=3,
    group="battery",
    energy_mwh=2000,
    charge_mw=400,
    charge_efficiency=0.95,
    discharge_efficiency=0.9,
    initial_mwh=600,
    final_mwh=1000,
)
# The last takes PyPSA all its time, and runs only with the argument `all`.
SYSTEMS = (
    (24, False, ()),
    (24, False, (BATTERY,)),
    (8, True, ()),
    (8, True, (BATTERY,)),
    (24, True, ()),
)


def pypsa_network(study: jaxdrsc.Study) -> pypsa.Network:
    """Units enter long online with no known output, which frees hour 0 if min_down_h ≤ 1."""
    grid, hours, limited = study.network, study.hours, study.settings.schedule.line_limits
    n = pypsa.Network()
    n.set_snapshots(range(hours))
    buses = [str(bus) for bus in grid.buses]
    n.add("Bus", buses)
    rating = np.where(limited & (grid.rating_mw > 0), grid.rating_mw, 1e6)
    ends = {"bus0": grid.ends[:, 0].astype(str), "bus1": grid.ends[:, 1].astype(str)}
    n.add(
        "Line",
        [f"line {i}" for i in range(len(rating))],
        **ends,
        x=grid.x_pu * grid.tap,
        s_nom=rating,
    )
    demand = study.profiles.demand_mw[:hours]
    loaded = {
        bus: share
        for bus, share in zip(buses, grid.load_mw / grid.load_mw.sum(), strict=True)
        if share
    }
    for bus, share in loaded.items():
        n.add("Load", bus, bus=bus, p_set=demand * share)
        n.add(
            "Generator",
            f"shed {bus}",
            bus=bus,
            carrier="load shedding",
            p_nom=1e5,
            marginal_cost=study.settings.schedule.shed_cost,
        )
    for unit, factor in zip(
        study.units, study.profiles.availability(study.units)[:hours].T, strict=True
    ):
        if unit.energy_mwh:
            n.add("StorageUnit", unit.name, **_storage(unit))
            continue
        common = {"bus": str(unit.bus), "p_nom": unit.p_max_mw, "p_max_pu": factor}
        n.add(
            "Generator",
            unit.name,
            **common,
            kind=unit.kind,
            marginal_cost=unit.marginal_cost,
            **_commitment(unit, hours),
        )
    return n


def pypsa_cost(study: jaxdrsc.Study) -> tuple[float, float]:
    """The cost per hour, and its proven bound, with the study's rules that PyPSA lacks."""
    n, hours, grid = pypsa_network(study), study.hours, study.network
    loaded = {
        str(bus): s
        for bus, s in zip(grid.buses, grid.load_mw / grid.load_mw.sum(), strict=True)
        if s
    }
    model = n.optimize.create_model(include_objective_constant=False)
    power, status = model["Generator-p"], model["Generator-status"]
    for unit in study.stores:
        level = model["StorageUnit-state_of_charge"].sel(name=unit.name, snapshot=hours - 1)
        model.add_constraints(level >= unit.final_mwh)
    leaders = {farm.group: farm for farm in reversed(study.farms)}
    shares = [
        (f.name, f.p_max_mw, leaders[f.group].name, leaders[f.group].p_max_mw) for f in study.farms
    ]
    first = next(iter(loaded))
    shares += [
        (f"shed {bus}", share, f"shed {first}", loaded[first]) for bus, share in loaded.items()
    ]
    for name, size, leader, leader_size in shares:
        if name != leader:
            model.add_constraints(
                power.sel(name=name, drop=True) / size
                == power.sel(name=leader, drop=True) / leader_size
            )
    for unit in study.sources:
        if unit.must_run:
            model.add_constraints(status.sel(name=unit.name) == 1)
    n.optimize.solve_model(
        solver_name="highs", mip_rel_gap=GAP, time_limit=SECONDS, output_flag=False
    )
    return n.objective / hours, model.solver_model.getInfo().mip_dual_bound / hours


def _storage(unit: Unit) -> dict:
    return {
        "bus": str(unit.bus),
        "p_nom": unit.p_max_mw,
        "p_min_pu": -unit.charge_mw / unit.p_max_mw,
        "max_hours": unit.energy_mwh / unit.p_max_mw,
        "efficiency_store": unit.charge_efficiency,
        "efficiency_dispatch": unit.discharge_efficiency,
        "state_of_charge_initial": unit.initial_mwh,
        "marginal_cost": unit.marginal_cost,
    }


def _commitment(unit: Unit, hours: int) -> dict:
    if not unit.is_source:
        return {}
    fields = {
        "committable": True,
        "p_min_pu": unit.p_min_mw / unit.p_max_mw,
        "up_time_before": hours,
    }
    fields |= {"stand_by_cost": unit.no_load_cost, "start_up_cost": unit.startup_cost}
    fields |= {"min_up_time": unit.min_up_h, "min_down_time": unit.min_down_h}
    if ramp := unit.ramp_mw_per_h:
        jump = max(ramp, unit.p_min_mw) / unit.p_max_mw
        fields |= dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), ramp / unit.p_max_mw)
        fields |= dict.fromkeys(("ramp_limit_start_up", "ramp_limit_shut_down"), jump)
    return fields


def _system(hours: int, limited: bool, stores: tuple[Unit, ...]) -> jaxdrsc.Study:
    study = jaxdrsc.load_study("ieee39", {"schedule.hours": hours, "schedule.line_limits": limited})
    return replace(study, listed_units=(*study.listed_units, *stores))


def _solved(n: pypsa.Network) -> float:
    n.optimize.solve_model(mip_rel_gap=GAP, time_limit=SECONDS, output_flag=False)
    return n.objective / len(n.snapshots)


def imported() -> None:
    rows = []
    for hours, limited, stores in SYSTEMS[:-1]:
        n = pypsa_network(_system(hours, limited, stores))
        ours = jaxdrsc.schedule(jaxdrsc.study_from_pypsa(n), "none", gap=GAP)
        n.optimize.create_model(include_objective_constant=False)
        costs = (f"{cost:,.2f}" for cost in (ours.cost_per_h, _solved(n)))
        rows.append((hours, "yes" if limited else "no", len(stores), *costs))
    header = ("hours", "line limits", "stores", "jaxdrsc", "PyPSA")
    show(f"PyPSA's networks of ieee39 as studies, at gap {GAP:g}", header, rows)


def with_limits() -> None:
    rows, outages = [], {"security.outages": "sources", "security.limit": 1.6}
    for name, settings in (("ieee39", {}), ("ieee39", outages), ("ieee39-converters", {})):
        study = jaxdrsc.load_study(name, settings)
        exact, n = jaxdrsc.schedule(study, "exact"), pypsa_network(study)
        limits = jaxdrsc.limit_equations(exact)
        n.optimize.create_model(include_objective_constant=False)
        jaxdrsc.add_limits(n, limits, study)
        costs = [f"{cost:,.1f}" for cost in (exact.cost_per_h, _solved(n))]
        audit = jaxdrsc.audit_schedule(study, jaxdrsc.schedule_from_pypsa(n, study))
        verdicts = (audit.passed, audit.holds_for_ambiguity_set)
        rows.append((name, len(study.outages), limits.limit.nunique(), *costs, *verdicts))
    header = ("study", "outages", "limits", "exact", "PyPSA", "safe", "holds for the ambiguity set")
    show("PyPSA with limit equations", header, rows)


def main() -> None:
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    for word, other in (("imported", imported), ("limits", with_limits)):
        if word in sys.argv:
            return other()
    rows = []
    for hours, limited, stores in SYSTEMS[: None if "all" in sys.argv else -1]:
        study = _system(hours, limited, stores)
        ours = jaxdrsc.schedule(study, "none", gap=GAP)
        seconds, theirs = timed(lambda study=study: pypsa_cost(study))
        costs = (f"{cost:,.2f}" for cost in (ours.cost_per_h, *theirs))
        times = (f"{value:.1f} s" for value in (ours.seconds["solve"], seconds))
        rows.append((hours, "yes" if limited else "no", len(stores), *costs, *times))
    header = (
        "hours",
        "line limits",
        "stores",
        "jaxdrsc",
        "PyPSA",
        "PyPSA's bound",
        "jaxdrsc time",
        "PyPSA time",
    )
    show(f"ieee39 at gap {GAP:g}, with at most {SECONDS} s for PyPSA", header, rows)


if __name__ == "__main__":
    main()
