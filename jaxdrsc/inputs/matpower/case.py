"""A network from the tables of a MATPOWER case."""

from collections.abc import Iterator

import numpy as np

from jaxdrsc.inputs import assembly
from jaxdrsc.inputs.assembly import Branch, Bus
from jaxdrsc.inputs.draft_costs import chord_slope, curve_points
from jaxdrsc.inputs.labels import labelled
from jaxdrsc.inputs.matpower.matrices import Matrix
from jaxdrsc.inputs.matpower.script import Script
from jaxdrsc.inputs.matpower.statements import split_statements
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import CostCurve, FileLink, Generator, Network

_LOAD_BUS = 1
_ISOLATED = 4


def read_matpower(name: str, text: str, notes: list[str]) -> Network:
    script = Script(notes)
    script.follow(split_statements(name, text))
    tables, base_mva = script.tables, script.base_mva
    missing = [field for field in ("bus", "branch") if field not in tables]
    if base_mva is None or missing:
        raise StudyError(
            f"{name}: no mpc.{missing[0] if missing else 'baseMVA'}; a MATPOWER case sets "
            "mpc.baseMVA, mpc.bus and mpc.branch, so this is no case or is cut short"
        )
    if script.unused:
        fields = [f"mpc.{field} (line {line})" for field, line in script.unused.items()]
        notes.append(f"{name}: these fields are not used: {listed(fields)}")

    buses = _bus_numbers(tables["bus"])
    branches = _branches(tables["branch"], buses, notes)
    if "switch" in tables:
        branches += _switches(tables["switch"], buses)
    generators = list(_generators(script, buses, notes)) if "gen" in tables else []
    rows = tables["bus"].values[:, [0, 1, 2, 3, 4, 5, 12, 11, 9]].tolist()
    details = {
        int(bus): Bus(complex(mw, mvar), complex(g, b), low, high, kv, kind == _ISOLATED)
        for bus, kind, mw, mvar, g, b, low, high, kv in rows
    }
    links = (
        _links(tables["dcline"], tables.get("dclinecost"), buses, notes)
        if "dcline" in tables
        else ()
    )
    return assembly.assemble_network(name, base_mva, details, branches, generators, links)


def dc_line(start: int, end: int, *values: float) -> FileLink:
    """From PMIN, PMAX, LOSS0, LOSS1 and the four limits of Mvar. It loses as at full power."""
    low, high, fixed_mw, share, *mvar = values
    efficiency = 1 - share - fixed_mw / (max(high, -low) or np.inf)
    ranges = (mvar[0], mvar[1]), (mvar[2], mvar[3])
    link = FileLink(f"DC {start}-{end}", start, end, low, high, efficiency, mvar=ranges)
    return link._replace(assumed=("efficiency",) * bool(fixed_mw))


def _links(
    table: Matrix, costs: Matrix | None, buses: np.ndarray, notes: list[str]
) -> list[FileLink]:
    """A row that lacks its limits has none, and so is no link that a draft can hold."""
    _require_buses(table, ("F_BUS", "T_BUS"), buses)
    values = np.pad(table.values, ((0, 0), (0, 17)), constant_values=np.nan)
    links = []
    for row, cost in zip(values, _costs(costs, len(values), notes, "DC lines"), strict=True):
        link = dc_line(int(row[0]), int(row[1]), *row[[9, 10, 15, 16, 11, 12, 13, 14]].tolist())
        most_mw = max(link.p_max_mw, -link.p_min_mw)
        points = (
            curve_points(cost, 0.0, most_mw)
            if cost and cost.values and 0 < most_mw < np.inf
            else []
        )
        slope = chord_slope(points) if points else 0.0
        assumed = link.assumed + ("marginal_cost",) * bool(slope)
        links.append(link._replace(marginal_cost=slope, in_service=row[2] > 0, assumed=assumed))
    return links


def _bus_numbers(table: Matrix) -> np.ndarray:
    numbers, kinds, load = table.values[:, :3].T
    whole = (numbers >= 0) & (numbers <= assembly.LARGEST_BUS) & (numbers == numbers.round())
    table.require(whole, 0, "BUS_I", "a bus number is whole and not negative")
    first = np.isin(np.arange(len(numbers)), np.unique(numbers, return_index=True)[1])
    table.require(first, 0, "BUS_I", "an earlier row has that number, so change or remove one")
    table.require(np.isin(kinds, (1, 2, 3, 4)), 1, "BUS_TYPE", "it must be 1, 2, 3 or 4")
    table.require(np.isfinite(load), 2, "PD", "it must be a finite number")
    return numbers.astype(int)


def _require_buses(table: Matrix, labels: tuple[str, ...], buses: np.ndarray) -> None:
    for column, label in enumerate(labels):
        known = np.isin(table.values[:, column], buses)
        table.require(known, column, label, "mpc.bus has no such bus, so mend the number")


def _branches(table: Matrix, buses: np.ndarray, notes: list[str]) -> list[Branch]:
    _require_buses(table, ("F_BUS", "T_BUS"), buses)
    values, status = table.values, table.values[:, 10]
    table.require(status >= 0, 10, "BR_STATUS", "it must be 1 or 0")
    for row in np.flatnonzero((status != 0) & (status != 1))[:1]:
        notes.append(
            f"{table.file}, line {table.lines[row]}: BR_STATUS is {status[row]:g}; every status "
            "above 0 is taken as in service"
        )
    for column, label in ((3, "BR_X"), (8, "TAP"), (9, "SHIFT")):
        good = np.isfinite(values[:, column]) | (status == 0)
        table.require(good, column, label, "it must be a finite number")
    table.require((values[:, 8] >= 0) | (status == 0), 8, "TAP", "it must not be negative")
    rows = values[status > 0][:, [0, 1, 3, 8, 9, 5, 6, 7, 2, 4]].tolist()
    return [
        Branch(int(start), int(end), *rest)._replace(is_transformer=rest[1] != 0)
        for start, end, *rest in rows
    ]


def _switches(table: Matrix, buses: np.ndarray) -> list[Branch]:
    """PowerModels' extension. A switch conducts when both its state and its status are on."""
    _require_buses(table, ("f_bus", "t_bus"), buses)
    closed = table.values[(table.values[:, [4, 6]] > 0).all(axis=1)]
    return [Branch(int(start), int(end), 0.0) for start, end in closed[:, :2]]


def _generators(script: Script, buses: np.ndarray, notes: list[str]) -> Iterator[Generator]:
    table = script.tables["gen"]
    _require_buses(table, ("GEN_BUS",), buses)
    count, ids = len(table.values), assembly.machine_ids(table.values[:, 0].astype(int).tolist())
    types, fuels = (_labels(script, field, count, notes) for field in ("gentype", "genfuel"))
    costs = _costs(script.tables.get("gencost"), count, notes)
    load_buses = set(buses[script.tables["bus"].values[:, 1] == _LOAD_BUS].tolist())
    for i, row in enumerate(table.values[:, :10].tolist()):
        bus, output, _, q_max, q_min, v_set, rating, status, high, low = row
        generator = Generator(
            bus=int(bus),
            machine_id=ids[i],
            p_mw=output,
            p_max_mw=high,
            p_min_mw=low,
            q_max_mvar=max(q_max, -q_min),
            rating_mva=rating,
            cost=costs[i],
            q_range_mvar=(q_min, q_max),
            v_set_pu=v_set,
            in_service=status > 0,
            on_load_bus=bus in load_buses,
        )
        yield labelled(generator, types[i], fuels[i])


def _labels(script: Script, field: str, count: int, notes: list[str]) -> list[str]:
    """Labels that cannot be matched to their generators leave every generator in doubt."""
    labels = script.labels.get(field, script.label_columns.get(field, [""] * count))
    if len(labels) != count:
        notes.append(
            f"{script.tables['gen'].file}: mpc.{field} has {len(labels)} labels for {count} "
            "generators, and is not used"
        )
        return ["unreadable"] * count
    return labels


def _costs(
    table: Matrix | None, count: int, notes: list[str], owners: str = "generators"
) -> list[CostCurve | None]:
    """A second set of rows holds the costs of reactive power."""
    if table is None or not len(table.values):
        return [None] * count
    if len(table.values) not in (count, 2 * count):
        notes.append(
            f"{table.file}, line {table.lines[0]}: mpc.{table.name} has {len(table.values)} rows "
            f"for {count} {owners}, and is not used"
        )
        return [None] * count
    model, size = table.values[:, 0], table.values[:, 3]
    table.require(np.isin(model, (1, 2)), 0, "MODEL", "it must be 1 (points) or 2 (a polynomial)")
    needed, given = np.where(model == 1, 2, 1) * size, (~np.isnan(table.values[:, 4:])).sum(axis=1)
    table.require((size >= 0) & (needed <= given), 3, "NCOST", "the row has fewer values than that")
    return [
        CostCurve(row[0] == 2, tuple(row[4 : 4 + int(length)]), row[1], row[2])
        for row, length in zip(table.values[:count].tolist(), needed, strict=False)
    ]
