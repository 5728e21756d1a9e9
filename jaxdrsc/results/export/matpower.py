"""A solved hour as a MATPOWER case of format version 2."""

import re
from collections.abc import Iterable, Sequence

from jaxdrsc.results.export.snapshot import Snapshot, fields, one_line, parts
from jaxdrsc.study.units import Unit

_HEADERS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin, and 11 columns that are not used",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
    "gencost": "model startup shutdown n, and then the points or the coefficients",
}


def matpower_text(hour: Snapshot, stem: str) -> str:
    base, machines = hour.network.base_mva, hour.machines()
    buses = [
        (*b[:2], *parts(b.load_mva), *parts(b.shunt_mva), 1, *b[4:7], 1, b.v_max_pu, b.v_min_pu)
        for b in hour.buses()
    ]
    generators = []
    for m in machines:
        reactive = m.q_max_mvar, m.q_min_mvar, m.v_pu
        running = base, m.online, m.p_max_mw, m.p_min_mw
        generators.append((m.bus, *parts(m.output_mva), *reactive, *running, *[0] * 11))
    branches = [
        (*b[:5], *b.ratings_mva, b.tap * b.is_transformer, b.shift_deg, 1, -360, 360)
        for b in hour.branches()
    ]
    costs = [_cost(m.unit) for m in machines]
    width = max(map(len, costs))
    function = re.sub(r"\W", "_", stem, flags=re.ASCII)
    lines = [
        f"function mpc = {function if function[:1].isalpha() else f'hour_{function}'}",
        f"% {hour.title}, solved by jaxdrsc.",
        *(f"% The study's bus {bus} is bus {number} here." for bus, number in hour.renumbered),
        "mpc.version = '2';",
        f"mpc.baseMVA = {base!r};",
        *_table("bus", buses),
        *_table("gen", generators),
        *_table("branch", branches),
        *_table("gencost", ([*cost, *[0] * (width - len(cost))] for cost in costs)),
        "mpc.gen_name = {",
        *("\t'" + one_line(m.unit.name).replace("'", "''") + "';" for m in machines),
        "};",
    ]
    return "\n".join(lines) + "\n"


def _table(name: str, rows: Iterable[Sequence[object]]) -> list[str]:
    body = ("\t" + fields(*row, between="\t") + ";" for row in rows)
    return ["", f"% {_HEADERS[name]}", f"mpc.{name} = [", *body, "];"]


def _cost(unit: Unit) -> list[float]:
    switching = unit.startup_cost, unit.shutdown_cost
    if len(unit.cost_curve) > 1:
        points = [value for point in unit.cost_curve for value in point]
        return [1, *switching, len(unit.cost_curve), *points]
    return [2, *switching, 2, unit.marginal_cost, unit.no_load_cost]
