"""The columns of the units table: their other names, those that are ignored, and `in_service`."""

from dataclasses import fields, replace
from difflib import get_close_matches

from jaxdrsc.inputs.numbers import CURRENCY, narrow
from jaxdrsc.inputs.tables import Table, column_key
from jaxdrsc.study.errors import Problems, listed
from jaxdrsc.study.units import FIRST_FIELDS, Unit

# A near miss of one of these is refused. Near misses of the rest are noted, as any other column.
_GUARDED = (*FIRST_FIELDS, "x_own_pu", "rating_mva")
_DERIVED = ("inertia_mws", "either_way_mw")
_LATER = tuple(f.name for f in fields(Unit) if f.name not in (*_GUARDED, *_DERIVED))
COLUMNS = (*_GUARDED, "in_service", "inertia_s", "p_min_pu", *_LATER)
_OTHER_NAMES = {
    "bus": ("gen_bus", "bus_id", "bus_number"),
    "p_max_mw": ("p_nom", "pmax", "p_max", "pmax_mw", "p_nom_mw"),
    "p_min_mw": ("pmin", "p_min", "pmin_mw"),
    "q_min_mvar": ("qmin", "q_min", "qmin_mvar", "min_q_mvar"),
    "q_max_mvar": ("qmax", "q_max", "qmax_mvar", "max_q_mvar"),
    "rating_mva": ("mbase", "sn_mva"),
    "no_load_cost": ("stand_by_cost", "noload_cost"),
    "startup_cost": ("start_up_cost",),
    "shutdown_cost": ("shut_down_cost",),
    "startup_time_h": ("start_up_time_h",),
    "min_up_h": ("min_up_time", "min_up_time_h", "min_up_time_hr"),
    "min_down_h": ("min_down_time", "min_down_time_h", "min_down_time_hr"),
    "in_service": ("inservice", "gen_status", "status", "stat", "active", "enabled", "available"),
}
ALIASES = {column: column for column in COLUMNS} | {
    alias: column for column, aliases in _OTHER_NAMES.items() for alias in aliases
}
_IN = "in in_service active enabled available operating existing online on_line"
_OUT = "out out_of_service inactive disabled unavailable retired mothballed offline off_line outage"
_STATUS_WORDS = dict.fromkeys(_IN.split(), True) | dict.fromkeys(_OUT.split(), False)


def review_columns(table: Table, problems: Problems, notes: list[str]) -> None:
    """Extra columns are welcome and named, unless one looks like a column that is absent."""
    absent = [name for name in _GUARDED if name not in table.columns]
    for column in table.columns:
        if column in COLUMNS or column == "assumed":
            continue
        if column in ALIASES:
            notes.append(
                f"{table.name}: column '{column}' is ignored in favour of {ALIASES[column]}"
            )
        elif close := get_close_matches(column, absent, 1, 0.85):
            problems.append(
                f"{table.name}: column '{column}' looks like a misspelt '{close[0]}'; rename it"
            )
        else:
            nearest = ALIASES[get_close_matches(column, ALIASES, 1, 0)[0]]
            notes.append(
                f"{table.name}: column '{column}' is ignored; the nearest known name is {nearest}"
            )
    if {"p_min_pu", "p_min_mw"} <= set(table.columns):
        notes.append(f"{table.name}: p_min_pu counts only where p_min_mw is empty")


def in_service_rows(
    table: Table, problems: Problems, notes: list[str], what: str = "unit"
) -> Table:
    """The table without the units that are out of service. An empty cell is in service."""
    out, faults = [], []
    for row in table.rows:
        try:
            if not _is_in_service(table, row):
                out.append(row)
        except ValueError as error:
            faults.append((row, error))
    header = table.renamed.get("in_service")
    is_numbered = all(table.text(row, "in_service").lstrip("-").isdigit() for row in table.rows)
    if faults and header and not out and not (is_numbered and len(faults) < len(table.rows)):
        # A column such as `status` may be about something else.
        row = faults[0][0]
        notes.append(
            f"{table.name}: column '{header}' leaves every unit in service, although row {row} "
            f"says '{table.text(row, 'in_service')}'; write 0 to leave a unit out"
        )
        return table
    for row, fault in faults:
        problems.append(f"{table.name}, row {row} ({table.text(row, 'name')}): {fault}")
    if out:
        names = listed([table.text(row, "name") for row in out])
        notes.append(f"{table.name}: {len(out)} {what}(s) are out of service and left out: {names}")
    gone = set(out)
    return replace(table, rows={row: cells for row, cells in table.rows.items() if row not in gone})


def _is_in_service(table: Table, row: int) -> bool:
    word = _STATUS_WORDS.get(column_key(table.text(row, "in_service")))
    return table.flag(row, "in_service") is not False if word is None else word


def one_currency(table: Table, problems: Problems, *more: str) -> None:
    costs = [name for name in table.columns if name in (*COLUMNS, *more) and name.endswith("_cost")]
    texts = [table.measures.get(column, "") for column in costs]
    texts += [table.text(row, column) for row in table.rows for column in costs]
    same = {"USD": "$", "US$": "$", "EUR": "€", "GBP": "£", "￥": "¥", "￡": "£"}
    signs = {same.get(sign, sign) for text in texts for sign in CURRENCY.findall(narrow(text))}
    if len(signs) > 1:
        problems.append(
            f"{table.name}: costs are in {' and '.join(sorted(signs))}; use one currency"
        )
