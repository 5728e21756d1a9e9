"""The objects of the CGMES documents, their links, and the buses that they stand on."""

import io
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any
from xml.etree import ElementTree

from jaxdrsc.study.errors import StudyError

_FALSE = ("false", "0")
_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
# These properties are followed backwards, from the object that they name.
_LINKS = (
    *("SynchronousMachine", "ConductingEquipment", "PowerElectronicsConnection", "GeneratingUnit"),
    *("PowerTransformer", "TransformerEnd", "TapChanger", "RatioTapChangerTable"),
    *("PhaseTapChangerTable", "Terminal", "Equipment", "OperationalLimitSet"),
    "NonlinearShuntCompensator",
)

# An object's properties without their class's prefix, with its own "class" and "key".
Item = dict[str, str]


def key_of(reference: str | None) -> str:
    return (reference or "").rpartition("#")[2].removeprefix("urn:uuid:").lstrip("_")


def read_objects(profiles: Mapping[str, bytes]) -> dict[str, Item]:
    """By identifier, with what all the profiles say of each."""
    objects: dict[str, Item] = defaultdict(dict)
    for path, data in profiles.items():
        if b"<!DOCTYPE" in data or b"<!ENTITY" in data:
            raise StudyError(f"{path}: CGMES has no DOCTYPE and no entities; remove them")
        try:
            for _, element in ElementTree.iterparse(io.BytesIO(data)):
                if key := element.get(f"{_RDF}ID") or element.get(f"{_RDF}about"):
                    item, kind = objects[key_of(key)], element.tag.rpartition("}")[2]
                    if element.get(f"{_RDF}ID") or "class" not in item:
                        item |= {"class": kind, "key": key_of(key)}
                    for part in element:
                        value = key_of(part.get(f"{_RDF}resource")) or (part.text or "").strip()
                        item[part.tag.rpartition(".")[2]] = value
                    element.clear()
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise StudyError(f"{path}: not valid XML: {error}; export it again") from None
    return dict(objects)


class Equipment:
    """The objects of one grid, with the buses that powerio has made of its nodes."""

    def __init__(
        self, name: str, objects: dict[str, Item], buses: list[Any], base_mva: float
    ) -> None:
        self.name, self.objects, self.base_mva = name, objects, base_mva
        self.kv: dict[int, float] = {bus["id"]: bus["base_kv"] for bus in buses}
        self._bus_of: dict[str, int] = {key_of(bus["uid"]): bus["id"] for bus in buses}
        self._referring: dict[tuple[str, str], list[Item]] = defaultdict(list)
        for item in objects.values():
            for link in _LINKS:
                if item.get(link):
                    self._referring[link, item[link]].append(item)

    def referring(self, link: str, key: str) -> list[Item]:
        """The objects whose property `link` names the object `key`."""
        return self._referring.get((link, key), [])

    def of_class(self, *classes: str) -> Iterator[Item]:
        return (item for item in self.objects.values() if item["class"] in classes)

    def error(self, item: Item, fault: str) -> StudyError:
        return StudyError(f"{self.name}: {item['class']} '{name_of(item)}' {fault}")

    def number(self, item: Item, key: str) -> float:
        """0 where it is not given."""
        with suppress(ValueError):
            if math.isfinite(value := float(item.get(key) or 0)):
                return value
        raise StudyError(
            f"{self.name}: {key} of '{item.get('name', '')}' is '{item[key]}'; it must be a number"
        )

    def terminals(self, key: str) -> list[Item]:
        found = self.referring("ConductingEquipment", key)
        terminals = [item for item in found if item["class"] == "Terminal"]
        return sorted(terminals, key=lambda terminal: self.number(terminal, "sequenceNumber"))

    def bus(self, terminal: Item) -> int | None:
        node = self.objects.get(terminal.get("ConnectivityNode", ""), {}) | terminal
        return self._bus_of.get(node.get("TopologicalNode", ""))

    def bus_under(self, item: Item) -> int | None:
        """The bus of equipment that has one terminal."""
        return next(map(self.bus, self.terminals(item["key"])), None)

    def is_connected(self, key: str, bus: int) -> bool:
        """powerio keeps a branch in service although one of its terminals is open."""
        opened = (t for t in self.terminals(key) if t.get("connected") in _FALSE)
        item = self.objects.get(key, {})
        is_on = item.get("inService", item.get("normallyInService")) not in _FALSE
        return is_on and not any(self.bus(terminal) in (bus, None) for terminal in opened)


def name_of(item: Item) -> str:
    return item.get("name") or item["key"]
