"""PYPOWER's named cases, and the network formats that are left to powerio."""

import importlib
import io
import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import powerio

from jaxdrsc.inputs import assembly
from jaxdrsc.inputs.assembly import Branch, Bus
from jaxdrsc.inputs.labels import labelled
from jaxdrsc.inputs.matpower.case import dc_line
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import CostCurve, FileLink, Generator, Network

# Warnings about headers and identifiers, which change no network.
_BOOKKEEPING = re.compile(r"^FullModel|is the mRID of an object|are the mRIDs? of")
# These warnings name a class or a property of CGMES that powerio drops.
_DROPPED = re.compile(
    r"(\d+) (?:(\w+) object.s. state no electrical|\w+ object.s. state \d+ `(.+?)`)"
)
FORMATS = "a MATPOWER .m file, a PSS/E .raw file, pandapower JSON, CGMES or a PyPSA network"


def read_named_case(name: str, notes: list[str]) -> Network:
    case = getattr(importlib.import_module(f"pypower.{name}"), name)()
    return convert(name, powerio.from_ppc(case), notes)


def read_other_format(name: str, data: bytes, notes: list[str]) -> Network:
    return convert(name, parse_grid(name, data, notes), notes)


def parse_grid(
    name: str,
    data: bytes,
    notes: list[str],
    form: str | None = None,
    not_lost: re.Pattern[str] | None = None,
) -> Any:
    """With a `form`, `data` is an archive in that format.

    No note names a class or a property that `not_lost` matches.
    """
    stem, dot, suffix = name.rpartition(".")
    try:
        shown = "network.zip" if form else stem + dot + suffix.lower()
        module = powerio.parse(io.BytesIO(data), name=shown, format=form)
    except (powerio.PowerIOError, ValueError) as error:
        profiles = "the EQ, TP and SSH profiles together, with any boundary set"
        advice = f"give {profiles if form else FORMATS}"
        raise StudyError(f"{name}: not a readable network: {str(error)[:300]}; {advice}") from None
    warnings, dropped = defaultdict(list), []
    for finding in module.diagnostics:
        if finding.severity == "error" or "ASSIGNMENT" in finding.code:
            raise StudyError(f"{name}: {finding.message}; save the network as a .raw or .m file")
        if match := _DROPPED.match(finding.message):
            if not (not_lost and not_lost.fullmatch(match[2] or match[3])):
                dropped.append(f"{match[2] or match[3]} ({match[1]})")
        elif finding.severity == "warning" and not _BOOKKEEPING.search(finding.message):
            warnings[finding.code].append(finding.message)
    if dropped:
        notes.append(f"{name}: these classes and properties are left out: {', '.join(dropped)}")
    notes += [f"{name}: {listed(messages, 5)}" for messages in warnings.values()]
    if not isinstance(module.value, powerio.BalancedNetwork):
        raise StudyError(
            f"{name}: holds a {type(module.value).__name__}, not a balanced grid; give {FORMATS}"
        )
    if module.value.n_transformers_3w and not form:
        notes.append(
            f"{name}: in this format a three-winding transformer is in or out as a whole, and has "
            "no impedance correction; a .raw file keeps both"
        )
    if count := module.value.n_static_var_compensators + module.value.n_storage:
        notes.append(f"{name}: {count} static compensator(s) or store(s) are left out")
    return module.value


def _ratings(branch: Any) -> list[float]:
    return [branch[f"rate_{letter}"] for letter in "abc"]


def branch_of(b: Any) -> Branch:
    """Each end's admittance includes half the charging, and the first lies behind the tap."""
    start, end = (complex(b[f"g_{side}"], b[f"b_{side}"] - b["b"] / 2) for side in ("fr", "to"))
    return Branch(b["from_id"], b["to_id"], b["x"], b["tap"], b["shift"], *_ratings(b))._replace(
        r_pu=b["r"],
        charging_pu=b["b"],
        start_shunt_pu=start / (b["tap"] or 1) ** 2,
        end_shunt_pu=end,
        is_transformer=b["tap"] != 0,
    )


def buses_of(grid: Any, is_connected: Callable[[Any], bool] = lambda item: True) -> dict[int, Bus]:
    """`is_connected` says whether the terminal of a load or a shunt is closed."""
    load = dict.fromkeys((bus["id"] for bus in grid.buses), 0j)
    shunt = load.copy()
    for item in grid.loads:
        if item["in_service"] and is_connected(item):
            load[item["bus"]] += complex(item["p"], item["q"])
    for item in grid.shunts:
        if item["in_service"] and is_connected(item):
            shunt[item["bus"]] += complex(item["g"], item["b"])
    buses = {}
    for bus in grid.buses:
        at, voltages = bus["id"], (bus["vmin"], bus["vmax"], bus["base_kv"])
        buses[at] = Bus(load[at], shunt[at], *voltages, bus["kind"] == "ISOLATED")
    return buses


def _branches_of(grid: Any) -> list[Branch]:
    branches = [branch_of(b) for b in grid.branches if b["in_service"]]
    branches += [Branch(s["from_id"], s["to_id"], 0.0) for s in grid.switches if s["closed"]]
    for star, transformer in enumerate(grid.transformers_3w, 1):
        if transformer["in_service"]:
            arms = assembly.star_arms(*(complex(pair["r"], pair["x"]) for pair in transformer["z"]))
            for w, z in zip(transformer["windings"], arms, strict=True):
                arm = Branch(w["bus"], -star, z.imag, w["tap"], w["shift"], *_ratings(w))
                branches.append(arm._replace(r_pu=z.real))
    return branches


def convert(
    name: str,
    grid: Any,
    notes: list[str],
    generators: list[Generator] | None = None,
    buses: dict[int, Bus] | None = None,
    branches: list[Branch] | None = None,
    links: list[FileLink] | None = None,
) -> Network:
    """Whichever parts are not given are taken as powerio has them."""
    buses = buses_of(grid) if buses is None else buses
    branches = _branches_of(grid) if branches is None else branches
    links = list(map(_link, grid.hvdc)) if links is None else links
    generators = generators_of(grid) if generators is None else generators
    return assembly.assemble_network(name, grid.base_mva, buses, branches, generators, links)


def _link(item: Any) -> FileLink:
    ends, sizes = (item["from"], item["to"]), ("pmin", "pmax", "loss0", "loss1")
    limits = ("qminf", "qmaxf", "qmint", "qmaxt")
    return dc_line(*ends, *(float(item[key]) for key in (*sizes, *limits)))._replace(
        in_service=item["in_service"]
    )


def generators_of(grid: Any) -> list[Generator]:
    machines = grid.generators
    return list(map(_generator, machines, assembly.machine_ids(item["bus"] for item in machines)))


def _generator(item: Any, machine_id: str) -> Generator:
    cost, source = item["cost"], item["energy_source"]
    generator = Generator(
        bus=item["bus"],
        machine_id=machine_id,
        p_mw=item["pg"],
        p_max_mw=item["pmax"],
        p_min_mw=item["pmin"],
        q_max_mvar=max(item["qmax"], -item["qmin"]),
        rating_mva=item["mbase"],
        cost=cost and CostCurve(cost["model"] == 2, tuple(cost["coeffs"]), cost["startup"]),
        q_range_mvar=(item["qmin"], item["qmax"]),
        v_set_pu=item["vg"],
        in_service=item["in_service"],
    )
    # powerio says "other" where the file says nothing.
    return labelled(generator, "" if source in (None, "other") else source)
