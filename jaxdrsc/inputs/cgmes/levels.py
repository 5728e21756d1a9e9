"""powerio refuses a node that spans voltage levels, so its parts are moved into one of them."""

import re
from collections import defaultdict
from collections.abc import Mapping

from jaxdrsc.inputs.cgmes.objects import Item, key_of, name_of
from jaxdrsc.study.errors import StudyError

_CONTAINER = "ConnectivityNodeContainer"
# This matches a VoltageLevel's reference wherever a node, a bay or equipment names its container.
_REFERENCE = re.compile(
    rb"(\.(?:ConnectivityNodeContainer|EquipmentContainer|VoltageLevel)\s+\w+:resource\s*=\s*[\"'])"
    rb"([^\"']*)"
)


def with_levels_joined(
    name: str, profiles: Mapping[str, bytes], objects: Mapping[str, Item], notes: list[str]
) -> Mapping[str, bytes]:
    """Levels that share a topological node become one level, which changes no node or branch."""
    joined = _joined_levels(name, objects)
    if not joined:
        return profiles
    notes.append(
        f"{name}: {len(joined)} voltage level(s) share a node with another, and are read as part "
        "of it, with its voltage limits"
    )

    def moved(match: re.Match[bytes]) -> bytes:
        reference = match[2].decode(errors="replace")
        if (key := key_of(reference)) not in joined:
            return match[0]
        return match[1] + (reference.removesuffix(key) + joined[key]).encode()

    return {path: _REFERENCE.sub(moved, data) for path, data in profiles.items()}


def _joined_levels(name: str, objects: Mapping[str, Item]) -> dict[str, str]:
    """The level that stands in for each level that has to give way."""
    levels: dict[str, set[str]] = defaultdict(set)
    for item in objects.values():
        if item["class"] in ("ConnectivityNode", "Terminal"):
            node = objects.get(item.get("ConnectivityNode", ""), {}) | item
            container = objects.get(node.get(_CONTAINER, ""), {})
            level = objects.get(container.get("VoltageLevel", ""), container)
            if level.get("class") == "VoltageLevel" and node.get("TopologicalNode") in objects:
                levels[node["TopologicalNode"]].add(level["key"])
    joined: dict[str, str] = {}
    for key, spanned in levels.items():
        kept, *others = sorted({joined.get(level, level) for level in spanned})
        if not others:
            continue
        bases = (objects.get(objects[level].get("BaseVoltage", ""), {}) for level in spanned)
        if len({base.get("nominalVoltage", "").removesuffix(".0") for base in bases}) > 1:
            raise StudyError(
                f"{name}: node '{name_of(objects[key])}' joins voltage levels whose nominal "
                "voltages differ; give them one BaseVoltage, or open the switch between them"
            )
        joined = {old: kept if new in others else new for old, new in joined.items()}
        joined |= dict.fromkeys(others, kept)
    return joined
