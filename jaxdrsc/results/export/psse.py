"""A solved hour as a new PSS/E .raw file of version 33."""

from collections import Counter
from collections.abc import Hashable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from jaxdrsc.results.export.snapshot import Machine, Snapshot, SolvedBranch, fields, one_line
from jaxdrsc.study.errors import StudyError

_record = partial(fields, between=", ")
_EMPTY = (
    *("AREA", "TWO-TERMINAL DC", "VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC"),
    *("MULTI-SECTION LINE", "ZONE", "INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE"),
    *("SWITCHED SHUNT", "GNE", "INDUCTION MACHINE"),
)
_OWNERS = (1, 1.0, 0, 1.0, 0, 1.0, 0, 1.0)
_CURRENT_SOURCE_X_PU = 9999.0
_TITLE_WIDTH = 60


class _Identifiers:
    """Two characters that tell apart the devices at one place."""

    def __init__(self) -> None:
        self._seen: Counter[Hashable] = Counter()

    def __call__(self, *buses: int) -> str:
        self._seen[place := frozenset(buses)] += 1
        count = self._seen[place]
        text = str(count) if count < 100 else np.base_repr(count - 100 + 10 * 36, 36)
        if len(text) > 2:
            raise StudyError(f"bus {buses[0]} has more devices than a .raw file holds; write .m")
        return f"'{text}'"


def raw_text(hour: Snapshot, notes: list[str]) -> str:
    base, buses, branches = hour.network.base_mva, hour.buses(), hour.branches()
    circuit, machine_id = _Identifiers(), _Identifiers()
    transformers = [b for b in branches if b.is_transformer]
    shunt = hour.shunts_with_transformer_charging()
    sections = {
        "BUS": [
            _record(
                b.number,
                f"'{b.number}'",
                b.base_kv,
                b.kind,
                1,
                1,
                1,
                b.v_pu,
                b.angle_deg,
                *b[-2:] * 2,
            )
            for b in buses
        ],
        "LOAD": [
            _record(b.number, "'1'", 1, 1, 1, b.load_mva.real, b.load_mva.imag, *[0.0] * 4, 1, 1, 0)
            for b in buses
            if b.load_mva
        ],
        "FIXED SHUNT": [_record(bus, "'1'", 1, y.real, y.imag) for bus, y in shunt.items() if y],
        "GENERATOR": [generator_record(m, machine_id(m.bus), base) for m in hour.machines()],
        "BRANCH": [
            _record(
                *b[:2], circuit(*b[:2]), *b[2:5], *b.ratings_mva, *[0.0] * 4, 1, 1, 0.0, *_OWNERS
            )
            for b in branches
            if not b.is_transformer
        ],
        "TRANSFORMER": [
            line for b in transformers for line in _transformer(b, circuit(*b[:2]), base)
        ],
        **{name: [] for name in _EMPTY},
    }
    lines = [
        _record(0, base, 33, 0, 1, hour.frequency_hz(notes)),
        hour.title[:_TITLE_WIDTH],
        "Solved by jaxdrsc" + ". The frequency is assumed." * (not hour.stated_hz),
    ]
    for name, following in pairwise([*sections, ""]):
        lines += sections[name]
        lines.append(f"0 / END OF {name} DATA" + f", BEGIN {following} DATA" * bool(following))
    return "\n".join([*lines, "Q", ""])


def generator_record(
    m: Machine, identifier: str, base_mva: float, version: int = 33, held_bus: int = 0
) -> str:
    """The format has no field for a name, so that follows as a comment."""
    x_pu = m.unit.x_pu if m.unit.is_source else _CURRENT_SOURCE_X_PU
    later = [0] * (version >= 35)  # it adds NREG after IREG, and BASLOD after PB
    wind = (int(m.unit.kind == "gfl"), 1.0) if version > 30 else ()
    record = _record(
        *(m.bus, identifier, m.output_mva.real, m.output_mva.imag, m.q_max_mvar, m.q_min_mvar),
        *(m.v_pu, held_bus, *later, base_mva, 0.0, x_pu, 0.0, 0.0, 1.0, m.online, 100.0),
        *(m.p_max_mw, m.p_min_mw, *later, *_OWNERS, *wind),
    )
    return f"{record} / {one_line(m.unit.name)}"


def _transformer(b: SolvedBranch, circuit: str, base_mva: float) -> Iterator[str]:
    yield _record(b.start, b.end, 0, circuit, 1, 1, 1, 0.0, 0.0, 2, "' '", 1, *_OWNERS, "' '")
    yield _record(b.r_pu, b.x_pu, base_mva)
    yield _record(
        b.tap, 0.0, b.shift_deg, *b.ratings_mva, 0, 0, 1.5, 0.5, 1.5, 0.5, 33, 0, 0.0, 0.0, 0.0
    )
    yield _record(1.0, 0.0)
