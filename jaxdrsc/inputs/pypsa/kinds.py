"""The kind of each PyPSA unit, from its column `kind` or else its carrier."""

import re
from dataclasses import replace

import pandas as pd

from jaxdrsc.inputs.draft_kinds import Kinds
from jaxdrsc.inputs.labels import INVERTERS, labelled, meaning
from jaxdrsc.study.network import Generator

_OTHER = re.compile(r"\b(imports?|load|shedding|slack)\b", re.IGNORECASE)


def classified(unit: pd.Series, follows_weather: bool, kinds: Kinds) -> Generator:
    """A carrier that is not understood is a doubt, and makes a gfl unit."""
    g = Generator(0, str(unit.name), 0.0, unit.p_nom, 0.0, 0.0, unit.p_nom)
    g = labelled(g, "" if unit.carrier == "AC" else unit.carrier)
    if g.kind == "sg" or not g.labels:
        # The type, or the name of a unit with no carrier, can speak only against a machine.
        hints = (str(unit.type), "" if g.labels else str(unit.name))
        if hint := next((x for x in hints if meaning(x) in INVERTERS or _is_other(x)), ""):
            g = replace(g, kind="", origin="", doubt=hint)
    if isinstance(stated := unit.get("kind"), str) and stated.strip():
        g = replace(g, kind=stated.strip().casefold(), origin="column", doubt="")
    elif g.doubt == unit.carrier.strip() and _is_other(g.doubt):
        g = replace(g, kind="other", origin="label", doubt="")
    g = kinds.applied(g)
    if g.kind:
        return g
    if g.doubt or g.technology in INVERTERS or (follows_weather and not g.technology):
        return replace(g, kind="gfl")
    return replace(g, kind="other" if g.technology in ("load", "static compensator") else "sg")


def _is_other(label: str) -> bool:
    return bool(_OTHER.search(label.replace("_", " ")))
