"""PYPOWER's named cases, and the network formats that are left to powerio."""

import importlib
import io
from typing import Any

import powerio

from jaxdrsc.inputs.assembly import (
    Branch,
    Bus,
    assemble_network,
    machine_ids,
    note_dc_links,
    star_arms,
)
from jaxdrsc.study.errors import StudyError
from jaxdrsc.study.network import CostCurve, Generator, Network


def read_named_case(name: str, notes: list[str]) -> Network:
    case = getattr(importlib.import_module(f"pypower.{name}"), name)()
    return _convert(name, powerio.from_ppc(case), notes)


def read_other_format(name: str, data: bytes, notes: list[str]) -> Network:
    stem, dot, suffix = name.rpartition(".")
    try:
        module = powerio.parse(io.BytesIO(data), name=stem + dot + suffix.lower())
    except (powerio.PowerIOError, ValueError) as error:
        raise StudyError(f"{name}: not a readable network: {error}") from None
    for finding in module.diagnostics:
        if finding.severity == "error" or "ASSIGNMENT" in finding.code:
            raise StudyError(f"{name}: {finding.message}; save the network as a .raw or .m file")
        if finding.severity == "warning":
            notes.append(f"{name}: {finding.message}")
    if not isinstance(module.value, powerio.BalancedNetwork):
        raise StudyError(f"{name}: holds a {type(module.value).__name__}, not a balanced grid")
    if module.value.n_transformers_3w:
        notes.append(
            f"{name}: in this format a three-winding transformer is in or out as a whole, and has "
            "no impedance correction; a .raw file keeps both"
        )
    return _convert(name, module.value, notes)


def _ratings(branch: Any) -> list[float]:
    return [branch[f"rate_{letter}"] for letter in "abc"]


def _branch(b: Any) -> Branch:
    """Each end's admittance includes half the charging, and the first lies behind the tap."""
    start, end = (complex(b[f"g_{side}"], b[f"b_{side}"] - b["b"] / 2) for side in ("fr", "to"))
    return Branch(b["from_id"], b["to_id"], b["x"], b["tap"], b["shift"], *_ratings(b))._replace(
        r_pu=b["r"],
        charging_pu=b["b"],
        start_shunt_pu=start / (b["tap"] or 1) ** 2,
        end_shunt_pu=end,
    )


def _convert(name: str, grid: Any, notes: list[str]) -> Network:
    buses, machines = grid.buses, grid.generators
    load = dict.fromkeys((bus["id"] for bus in buses), 0.0)
    mvar, shunt = dict.fromkeys(load, 0.0), dict.fromkeys(load, 0j)
    for item in grid.loads:
        if item["in_service"]:
            load[item["bus"]] += item["p"]
            mvar[item["bus"]] += item["q"]
    for item in grid.shunts:
        if item["in_service"]:
            shunt[item["bus"]] += complex(item["g"], item["b"])
    details = {
        b["id"]: Bus(mvar[b["id"]], shunt[b["id"]], b["vmin"], b["vmax"], b["base_kv"])
        for b in buses
    }
    branches = [_branch(b) for b in grid.branches if b["in_service"]]
    branches += [Branch(s["from_id"], s["to_id"], 0.0) for s in grid.switches if s["closed"]]
    for star, transformer in enumerate(grid.transformers_3w, 1):
        if transformer["in_service"]:
            arms = star_arms(*(complex(pair["r"], pair["x"]) for pair in transformer["z"]))
            branches += [
                Branch(w["bus"], -star, z.imag, w["tap"], w["shift"], *_ratings(w))._replace(
                    r_pu=z.real
                )
                for w, z in zip(transformer["windings"], arms, strict=True)
            ]
    note_dc_links(name, grid.n_hvdc, notes)
    ids = machine_ids(item["bus"] for item in machines)
    generators = [_generator(g, i) for g, i in zip(machines, ids, strict=True) if g["in_service"]]
    isolated = {bus["id"] for bus in buses if bus["kind"] == "ISOLATED"}
    return assemble_network(name, grid.base_mva, load, isolated, branches, generators, details)


def _generator(item: Any, machine_id: str) -> Generator:
    cost, source = item["cost"], item["energy_source"]
    return Generator(
        bus=item["bus"],
        machine_id=machine_id,
        p_mw=item["pg"],
        p_max_mw=item["pmax"],
        p_min_mw=item["pmin"],
        q_max_mvar=max(item["qmax"], -item["qmin"]),
        rating_mva=item["mbase"],
        technology=source if source in ("wind", "solar") else "",
        cost=cost and CostCurve(cost["model"] == 2, tuple(cost["coeffs"]), cost["startup"]),
        q_range_mvar=(item["qmin"], item["qmax"]),
        v_set_pu=item["vg"],
    )
