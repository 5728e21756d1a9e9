"""PYPOWER's named cases, and the network formats that are left to powerio."""

import importlib
import io
from typing import Any

import powerio

from jaxdrsc.inputs.assembly import Branch, assemble_network, machine_ids, note_dc_links, star_arms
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


def _convert(name: str, grid: Any, notes: list[str]) -> Network:
    buses, machines = grid.buses, grid.generators
    load = dict.fromkeys((bus["id"] for bus in buses), 0.0)
    for item in grid.loads:
        if item["in_service"]:
            load[item["bus"]] += item["p"]
    branches = [
        Branch(b["from_id"], b["to_id"], b["x"], b["tap"], b["shift"], *_ratings(b))
        for b in grid.branches
        if b["in_service"]
    ]
    branches += [Branch(s["from_id"], s["to_id"], 0.0) for s in grid.switches if s["closed"]]
    for star, transformer in enumerate(grid.transformers_3w, 1):
        if transformer["in_service"]:
            arms = star_arms(*(pair["x"] for pair in transformer["z"]))
            branches += [
                Branch(w["bus"], -star, x.real, w["tap"], w["shift"], *_ratings(w))
                for w, x in zip(transformer["windings"], arms, strict=True)
            ]
    note_dc_links(name, grid.n_hvdc, notes)
    ids = machine_ids(item["bus"] for item in machines)
    generators = [_generator(g, i) for g, i in zip(machines, ids, strict=True) if g["in_service"]]
    isolated = {bus["id"] for bus in buses if bus["kind"] == "ISOLATED"}
    return assemble_network(name, grid.base_mva, load, isolated, branches, generators)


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
    )
