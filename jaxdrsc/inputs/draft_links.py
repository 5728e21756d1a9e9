"""Rows of a links table from a network file's links, and the islands that they join to a draft."""

import math
from collections.abc import Collection, Sequence

import pandas as pd

from jaxdrsc.inputs.draft_costs import rounded
from jaxdrsc.inputs.draft_units import Row, with_unique_names
from jaxdrsc.inputs.islands import linked
from jaxdrsc.study.errors import listed
from jaxdrsc.study.network import FileLink, Network


def joined_links(
    network: Network, links: Sequence[FileLink], bus: int, fed: Collection[int], notes: list[str]
) -> tuple[list[FileLink], Network]:
    """The links that reach the island of `bus`, and the part of the network that they join to it.

    A link is of no use to an AC island that has none of the buses with a source, which are `fed`.
    """
    ends = (zip(link[1:3], link.kinds, strict=True) for link in links if link.in_service)
    forming = [end for pairs in ends for end, kind in pairs if kind == "gfm" and end is not None]
    has_source = {network.island_at(own) for own in (*fed, *forming)}
    usable: list[FileLink] = []
    bare: list[FileLink] = []
    for link in links:
        own = zip(link[1:3], link.kinds, strict=True)
        needy = [end for end, kind in own if end is not None and kind not in ("gfm", "dc")]
        is_fed = all(network.island_at(end) in has_source for end in needy)
        (usable if is_fed else bare).append(link)
    pairs = [(k.from_bus, k.to_bus) for k in usable if k.in_service and k.from_bus is not None]
    system = linked(network, pairs)
    part = network.islands_of(network.buses[system == system[network.row_of[bus]]].tolist())
    kept = [k for k in usable if k.to_bus in part.row_of and k.from_bus in (None, *part.row_of)]
    if bare:
        notes.append(
            "these links end in an island with no source of strength, and are left out; to hold "
            f"one, give that terminal the kind gfm in a links table: {listed(k.name for k in bare)}"
        )
    if apart := [link.name for link in usable if link not in kept]:
        notes.append(
            f"these links lie outside the drafted islands, and are left out: {listed(apart)}"
        )
    return kept, part


def link_table(links: Sequence[FileLink], taken: Collection[str]) -> pd.DataFrame | None:
    """A link whose name is `taken` by a unit gets a longer one."""
    if not links:
        return None
    names = {name.casefold() for name in taken}
    rows = [_row(k._replace(name=k.name + " link" * (k.name.casefold() in names))) for k in links]
    return pd.DataFrame(with_unique_names(rows), dtype=object)


def _row(link: FileLink) -> Row:
    row: Row = {key: getattr(link, key) for key in FileLink._fields[:7]}
    row["from_bus"] = "" if link.from_bus is None else link.from_bus
    assumed = list(link.assumed)
    for side, kind, mvar in zip(("from_", "to_"), link.kinds, link.mvar, strict=True):
        if side == "to_" or link.from_bus is not None:
            row[f"{side}kind"] = kind or "gfl"
            assumed += [f"{side}kind"] * (not kind)
            if mvar and kind not in ("lcc", "dc") and -9999 < mvar[0] <= mvar[1] < 9999:
                row |= {
                    f"{side}q_min_mvar": rounded(mvar[0]),
                    f"{side}q_max_mvar": rounded(mvar[1]),
                }
    row |= {"profile": link.profile} if link.profile else {}
    row |= {} if link.in_service else {"in_service": "no"}
    return row | {"assumed": " ".join(assumed)}


def usable_links(name: str, links: Sequence[FileLink], notes: list[str]) -> list[FileLink]:
    """Without those that a links table could not hold, which are named."""
    kept: list[FileLink] = []
    unfit: list[FileLink] = []
    for link in links:
        low, high = link.p_min_mw, link.p_max_mw
        has_range = low <= high and bool(low or high) and math.isfinite(low + high)
        is_fit = has_range and 0 < link.efficiency <= 1 and link.from_bus != link.to_bus
        (kept if is_fit else unfit).append(link)
    if unfit:
        notes.append(
            f"{name}: these links have no finite range of MW, no efficiency from 0 to 1 or no two "
            f"buses, and are left out: {listed(link.name for link in unfit)}"
        )
    return kept
