"""A solved hour as the JSON that pandapower's `from_json` reads."""

import json
import math
from typing import Any

from jaxdrsc.results.export.snapshot import Machine, Snapshot, SolvedBranch
from jaxdrsc.study.errors import listed

_FORMAT_VERSION = "3.1.0"
_ASSUMED_KV = 1.0
_DTYPES = {bool: "bool", int: "int64", float: "float64", str: "object", type(None): "object"}
_NO_TAP_CHANGER = {
    **dict.fromkeys(("tap_side", "tap_changer_type")),
    **dict.fromkeys(("tap_neutral", "tap_min", "tap_max", "tap_pos"), math.nan),
    **dict.fromkeys(("tap_step_percent", "tap_step_degree", "id_characteristic_table"), math.nan),
    "tap_dependency_table": False,
}
# Later releases of pandapower rename these columns as they read the file.
_CONSTANT_POWER = {"const_z_percent": 0.0, "const_i_percent": 0.0}

Row = dict[str, Any]


def pandapower_text(hour: Snapshot, notes: list[str]) -> str:
    """A bus has its number as its name, and one less as its index, as the reader expects."""
    base, hertz = hour.network.base_mva, hour.frequency_hz(notes)
    buses, branches, machines = hour.buses(), hour.branches(), hour.machines()
    kv = {b.number: b.base_kv if b.base_kv > 0 else _ASSUMED_KV for b in buses}
    if unknown := [b.number for b in buses if not b.base_kv > 0]:
        notes.append(
            f"pandapower needs a base voltage, so {_ASSUMED_KV:g} kV is assumed at bus "
            f"{listed(unknown)}; values in per unit and MW hold, and those in ohms and kA do not"
        )
    holds_voltage = [
        m.q_max_mvar > m.q_min_mvar or i in hour.swing_units or (m.unit.is_source and not m.online)
        for i, m in enumerate(machines)
    ]
    tables: dict[str, list[Row]] = {
        "bus": [
            {"name": str(b.number), "vn_kv": kv[b.number], "type": "b", "zone": None, "geo": None}
            | {"min_vm_pu": b.v_min_pu, "max_vm_pu": b.v_max_pu}
            for b in buses
        ],
        "load": [
            {"bus": b.number - 1, "p_mw": b.load_mva.real, "q_mvar": b.load_mva.imag}
            | {"sn_mva": math.nan, "scaling": 1.0, "type": "wye", **_CONSTANT_POWER}
            for b in buses
            if b.load_mva
        ],
        "shunt": [
            {"bus": bus - 1, "p_mw": mva.real, "q_mvar": -mva.imag, "vn_kv": kv[bus], "step": 1}
            | {"max_step": 1, "step_dependency_table": False, "id_characteristic_table": math.nan}
            for bus, mva in hour.shunts_with_transformer_charging().items()
            if mva
        ],
        "gen": [
            _unit(m) | {"vm_pu": m.v_pu, "slack": i in hour.swing_units, "slack_weight": 0.0}
            for i, m in enumerate(machines)
            if holds_voltage[i]
        ],
        "sgen": [
            _unit(m) | {"q_mvar": m.output_mva.imag, "current_source": not m.unit.is_source}
            for i, m in enumerate(machines)
            if not holds_voltage[i]
        ],
        "line": [_line(b, kv[b.start], base, hertz) for b in branches if not b.is_transformer],
        "trafo": [_transformer(b, kv, base) for b in branches if b.is_transformer],
    }
    net: dict[str, Any] = {"name": f"Solved by jaxdrsc: {hour.title}", "f_hz": hertz}
    net |= {"sn_mva": base, "version": _FORMAT_VERSION, "format_version": _FORMAT_VERSION}
    for name, rows in tables.items():
        if rows:
            index = [b.number - 1 for b in buses] if name == "bus" else list(range(len(rows)))
            net[name] = _frame([{"name": None, "in_service": True} | row for row in rows], index)
    whole = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}
    return json.dumps(whole, indent=2) + "\n"


def _unit(m: Machine) -> Row:
    return {
        "name": m.unit.name,
        "bus": m.bus - 1,
        "p_mw": m.output_mva.real,
        "in_service": bool(m.online or m.output_mva),
        "min_p_mw": m.p_min_mw,
        "max_p_mw": m.p_max_mw,
        "min_q_mvar": m.q_min_mvar,
        "max_q_mvar": m.q_max_mvar,
        "sn_mva": float(m.unit.rating_mva or math.nan),
        "scaling": 1.0,
        "type": m.unit.kind,
    }


def _line(b: SolvedBranch, kv: float, base_mva: float, hertz: float) -> Row:
    """The study knows no lengths, so each line is 1 km long."""
    ohm = kv**2 / base_mva
    return {
        "from_bus": b.start - 1,
        "to_bus": b.end - 1,
        "length_km": 1.0,
        "r_ohm_per_km": b.r_pu * ohm,
        "x_ohm_per_km": b.x_pu * ohm,
        "c_nf_per_km": b.charging_pu / ohm / (2e-9 * math.pi * hertz),
        "g_us_per_km": 0.0,
        "max_i_ka": b.ratings_mva[0] / (math.sqrt(3) * kv) or math.nan,
        **{"df": 1.0, "parallel": 1, "std_type": None, "type": None, "geo": None},
    }


def _transformer(b: SolvedBranch, kv: dict[int, float], base_mva: float) -> Row:
    """The ratio is in the rated voltages. A transformer without a rating gets the system's base."""
    sides = [(b.start - 1, kv[b.start] * b.tap), (b.end - 1, kv[b.end])]
    steps_up, rating = kv[b.start] < kv[b.end], b.ratings_mva[0] or base_mva
    (high, high_kv), (low, low_kv) = reversed(sides) if steps_up else sides
    percent = 100 * rating / base_mva
    return {
        **{"hv_bus": high, "lv_bus": low, "vn_hv_kv": high_kv, "vn_lv_kv": low_kv},
        "sn_mva": rating,
        "vk_percent": math.copysign(math.hypot(b.r_pu, b.x_pu), b.x_pu) * percent,
        "vkr_percent": b.r_pu * percent,
        "shift_degree": -b.shift_deg if steps_up else b.shift_deg,
        **{"pfe_kw": 0.0, "i0_percent": 0.0, "df": 1.0, "parallel": 1, "std_type": None},
        **_NO_TAP_CHANGER,
    }


def _frame(rows: list[Row], index: list[int]) -> dict[str, Any]:
    """A table as pandas writes it with `orient="split"`, in which null stands for NaN."""
    data = [
        [None if isinstance(v, float) and not math.isfinite(v) else v for v in row.values()]
        for row in rows
    ]
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": json.dumps({"columns": list(rows[0]), "index": index, "data": data}),
        "orient": "split",
        "dtype": {column: _DTYPES[type(value)] for column, value in rows[0].items()},
    }
