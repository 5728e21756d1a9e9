"""A network from pandapower's JSON."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from jaxdrsc.inputs import assembly
from jaxdrsc.inputs.assembly import Bus
from jaxdrsc.inputs.labels import labelled
from jaxdrsc.inputs.matpower.case import dc_line
from jaxdrsc.inputs.pandapower.branches import Bases, is_stuck, read_branches
from jaxdrsc.inputs.pandapower.tables import Element, Tables, read_tables, table_row
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import Control, CostCurve, FileLink, Generator, Network

_GENERATORS = ("ext_grid", "gen", "sgen", "storage")
_READ = (
    *("bus", "load", "shunt", "ward", "xward", "line", "trafo", "trafo3w", "impedance", "switch"),
    *("dcline", "poly_cost", "pwl_cost", "bus_geodata", "line_geodata", *_GENERATORS),
    *("trafo_characteristic_table", "shunt_characteristic_table"),
)
# pandapower's own words in the column `type`.
_TYPES = {"wye": "", "delta": "", "sync": "synchronous"}
_HALVES = (0.5, "half the core lies at each end of the impedance")
_SIMPLIFIED = {
    ("trafo", "leakage_resistance_ratio_hv"): _HALVES,
    ("trafo", "leakage_reactance_ratio_hv"): _HALVES,
    ("trafo3w", "loss_side"): ("hv", "the core lies at the star point"),
}


def read_pandapower(name: str, text: str, notes: list[str]) -> Network:
    net, tables = read_tables(name, text)
    rows = {
        row.index + 1: row
        for row in tables.get("bus", [])
        if isinstance(row.index, int) and 0 <= row.index < assembly.LARGEST_BUS
    }
    if len(rows) != len(tables.get("bus", [])):
        raise StudyError(f"{name}: each bus needs a whole index of its own, from 0; reindex them")
    kv = {bus: row.positive("vn_kv") for bus, row in rows.items()}
    base = Bases(kv, net.positive("sn_mva", 1), net.positive("f_hz", 50))
    try:
        details = _buses(rows, tables, base)
        branches = list(read_branches(tables, base, details))
        generators = list(_generators(tables, base))
        links = [_link(row, base) for row in tables.get("dcline", [])]
    except (ArithmeticError, ValueError, TypeError, IndexError) as error:
        if isinstance(error, StudyError):
            raise
        raise StudyError(
            f"{name}: a tap, an impedance or a cost is out of range ({error}); mend it"
        ) from None
    notes.append(f"{name}: a bus's number is its index in pandapower plus 1")
    stuck = [
        f"{t.table} {t.index}"
        for t in tables.get("trafo", []) + tables.get("trafo3w", [])
        if is_stuck(t)
    ]
    assembly.note_fixed_changers(name, stuck, notes)
    notes += _simplified(name, tables)
    if others := [f"{key} ({len(t)})" for key, t in tables.items() if t and key not in _READ]:
        notes.append(f"{name}: these tables are left out: {listed(others)}")
    if scaled := [row.index for row in tables.get("sgen", []) if row.number("scaling", 1) > 1]:
        notes.append(f"{name}: a scaling above 1 enlarges the plant of sgen {listed(scaled)}")
    if tables.get("xward"):
        notes.append(f"{name}: an xward counts as a load and a shunt, and gives no strength")
    network = assembly.assemble_network(name, base.mva, details, branches, generators, links)
    names = {bus: str(row.cells.get("name") or "") for bus, row in rows.items()}
    return replace(network, bus_names=names, frequency_hz=base.hz)


def _simplified(name: str, tables: Tables) -> Iterator[str]:
    """Columns that pandapower would use, and that are not at their plain values."""
    for (table, column), (plain, instead) in _SIMPLIFIED.items():
        rows = (row for row in tables.get(table, []) if row.in_service)
        cells = {row.index: row.cells.get(column) for row in rows}
        if odd := [
            index for index, cell in cells.items() if cell not in (None, plain) and cell == cell
        ]:
            yield f"{name}: {column} of {table} {listed(odd, 5)} is not used; {instead}"


def _link(row: Element, base: Bases) -> FileLink:
    """It carries power one way, and without `max_p_mw` at most what it does now."""
    start, end = row.bus("from_bus", base.kv), row.bus("to_bus", base.kv)
    now_mw, rating = row.number("p_mw", 0), row.number("max_p_mw", math.inf)
    mw = abs(rating if math.isfinite(rating) else now_mw)
    span = (-mw, 0.0) if now_mw < 0 else (0.0, mw)
    losses = row.number("loss_mw", 0), row.number("loss_percent", 0) / 100
    ends = product(("from", "to"), ("min", "max"))
    link = dc_line(
        start, end, *span, *losses, *(row.number(f"{m}_q_{e}_mvar", math.nan) for e, m in ends)
    )
    assumed = link.assumed + ("p_min_mw", "p_max_mw") * (not math.isfinite(rating))
    return link._replace(
        name=row.text("name") or link.name, in_service=row.in_service, assumed=assumed
    )


def _buses(rows: dict[int, Element], tables: Tables, base: Bases) -> dict[int, Bus]:
    """A bus has the narrowest of its own voltage limits and those of its gens."""
    load, shunt, banks = _loads(tables, base)
    limiting = {bus: [row] for bus, row in rows.items()}
    for gen in tables.get("gen", []):
        if gen.in_service:
            limiting[gen.bus("bus", base.kv)].append(gen)
    buses = {}
    for bus, row in rows.items():
        low = max(one.number("min_vm_pu", 0) for one in limiting[bus])
        highs = [one.number("max_vm_pu", 0) for one in limiting[bus]]
        # A gen's upper limit of 2 is pandapower's way to give none.
        high = min(filter(None, [highs[0], *(h for h in highs[1:] if h < 2)]), default=0.0)
        buses[bus] = Bus(
            load[bus], shunt[bus], low, high, base.kv[bus], not row.in_service, banks[bus]
        )
    return buses


def _loads(
    tables: Tables, base: Bases
) -> tuple[dict[int, complex], dict[int, complex], dict[int, tuple[Control, ...]]]:
    """Each bus's load, its shunt with the Mvar that it gives, and the parts of that with steps."""
    banks: dict[int, tuple[Control, ...]] = dict.fromkeys(base.kv, ())
    load, shunt = dict.fromkeys(base.kv, 0j), dict.fromkeys(base.kv, 0j)
    for table in ("load", "shunt", "ward", "xward"):
        for row in (row for row in tables.get(table, []) if row.in_service):
            bus = row.bus("bus", base.kv)
            if table == "load":
                power = complex(row.number("p_mw"), row.number("q_mvar", 0))
                load[bus] += power * row.number("scaling", 1)
            elif table == "shunt":
                voltage = base.kv[bus] / row.positive("vn_kv", base.kv[bus])
                given, steps = row, row.number("step", 1)
                if row.number("step_dependency_table", 0):
                    given, steps = table_row(row, tables, "shunt_characteristic_table", "step"), 1
                power = complex(given.number("p_mw", 0), -given.number("q_mvar", 0))
                shunt[bus] += power * (steps * voltage**2)
                banks[bus] += (_bank(row, tables, power.imag * steps, voltage**2),)
            else:
                load[bus] += complex(row.number("ps_mw", 0), row.number("qs_mvar", 0))
                shunt[bus] += complex(row.number("pz_mw", 0), -row.number("qz_mvar", 0))
    return load, shunt, banks


def _bank(shunt: Element, tables: Tables, now_mvar: float, scale: float) -> Control:
    """One with several steps, or that is controllable, counts as switched."""
    most = int(min(shunt.number("max_step", 1), assembly.MOST_STEPS))
    steps = [-shunt.number("q_mvar", 0) * step for step in range(most + 1)]
    if shunt.number("step_dependency_table", 0):
        own, rows = shunt.number("id_characteristic_table"), tables["shunt_characteristic_table"]
        steps = [-r.number("q_mvar", 0) for r in rows if r.cells.get("id_characteristic") == own]
    is_marked = len(steps) > 2 or bool(shunt.number("controllable", 0))
    return assembly.stepped(now_mvar * scale, [step * scale for step in steps], is_marked)


def _generators(tables: Tables, base: Bases) -> Iterator[Generator]:
    rows = [row for table in _GENERATORS for row in tables.get(table, [])]
    buses, costs = [row.bus("bus", base.kv) for row in rows], _costs(tables)
    for row, bus, machine_id in zip(rows, buses, assembly.machine_ids(buses), strict=True):
        output, rating = row.number("p_mw", 0), row.number("sn_mva", 0)
        low, high = row.number("min_q_mvar", -9999), row.number("max_q_mvar", 9999)
        size = _static_size(row) if row.table == "sgen" else row.number("max_p_mw", math.inf)
        g = Generator(
            bus,
            machine_id,
            output * row.number("scaling", 1),
            size,
            row.number("min_p_mw", 0),
            max(high, -low),
            rating or base.mva,
            cost=costs.get((row.table, row.index)),
            q_range_mvar=(low, high),
            v_set_pu=row.number("vm_pu", 0) or None,
            in_service=row.in_service,
        )
        g = labelled(g, _TYPES.get(row.text("type"), row.text("type")))
        g = replace(g, labels=(*g.labels, row.table))
        if (x_pu := row.number("xdss_pu", 0)) > 0 and rating > 0:
            voltage = row.positive("vn_kv", base.kv[bus]) / base.kv[bus]
            g = replace(g, x_source_pu=x_pu * voltage**2, x_is_stated=True)
        yield _by_table(g, row)


def _static_size(row: Element) -> float:
    """A scaling above 1 multiplies the plant. One below 1 only lowers its present output."""
    output, scaling = row.number("p_mw", 0), row.number("scaling", 1)
    size = row.number("max_p_mw", max(output, row.number("sn_mva", 0)))
    if row.number("controllable", 0) and math.isfinite(row.number("max_p_mw", math.nan)):
        # pandapower's optimal power flow does not scale this limit.
        return max(size, output * scaling) if scaling > 1 else size
    return max(size * max(scaling, 1), output * scaling)


def _by_table(g: Generator, row: Element) -> Generator:
    """A static generator holds no voltage, whatever its type."""
    if row.table == "ext_grid":
        most = row.number("s_sc_max_mva", 0) / assembly.HIGHEST_VOLTAGE_FACTOR
        return assembly.infeed(g, row.number("s_sc_min_mva", most))
    if row.table == "gen":
        return g
    technology = "storage" if row.table == "storage" else g.technology.replace("condenser", "")
    return replace(g, kind="gfl", technology=technology, origin="network file", doubt="")


def _costs(tables: Tables) -> dict[tuple[str, float], CostCurve]:
    """A piecewise cost lists ranges of output, each with its slope."""
    costs = {}
    for row in tables.get("poly_cost", []):
        terms = (row.number(c, 0) for c in ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"))
        costs[row.text("et"), row.number("element")] = CostCurve(True, tuple(terms))
    for row in tables.get("pwl_cost", []):
        if row.text("power_type") != "q" and (ranges := row.cells.get("points")):
            values = [float(ranges[0][0]), float(ranges[0][0]) * float(ranges[0][2])]
            for start, end, slope in ranges:
                values += [float(end), values[-1] + (end - start) * slope]
            costs[row.text("et"), row.number("element")] = CostCurve(False, tuple(values))
    return costs
