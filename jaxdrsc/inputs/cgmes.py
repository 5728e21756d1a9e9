"""CGMES: powerio builds the network, and the machines' data are read here from the XML."""

import io
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from jaxdrsc.inputs.archives import packed, unpacked
from jaxdrsc.inputs.assembly import HIGHEST_VOLTAGE_FACTOR, infeed, machine_ids
from jaxdrsc.inputs.labels import labelled
from jaxdrsc.inputs.other_formats import convert, generators_of, parse_grid
from jaxdrsc.inputs.text import read_bytes
from jaxdrsc.study import limits
from jaxdrsc.study.errors import StudyError, listed
from jaxdrsc.study.network import Generator, Network

_MARK = b"iec.ch/TC57"
_FALSE = ("false", "0")
_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"

# An object's properties without their class's prefix, and its own class under "class".
Item = dict[str, str]


def folder_files(folder: Path) -> dict[str, bytes]:
    """The XML files and archives of a folder."""
    paths = _candidates(folder)
    size = sum(path.stat().st_size for path in paths)
    limits.require_at_most(size, limits.FILE_BYTES, f"{folder.name}, bytes")
    return {path.name: read_bytes(path) for path in paths}


def is_cgmes_folder(folder: Path) -> bool:
    """A test system's folder may hold an archive too."""
    tables = ("gen.csv", "SourceData", "RTS_Data")
    return bool(_candidates(folder)) and not any((folder / name).exists() for name in tables)


def _candidates(folder: Path) -> list[Path]:
    paths = sorted(folder.glob("*")) if folder.is_dir() else []
    return [p for p in paths if p.suffix.lower() in (".xml", ".zip") and p.is_file()]


def profiles_among(name: str, files: Mapping[str, bytes]) -> dict[str, bytes]:
    """The CGMES documents among files and archives."""
    return {
        path: data
        for path, data in unpacked(name, files).items()
        if path.lower().endswith(".xml") and _MARK in data[:20_000]
    }


def read_cgmes(name: str, profiles: Mapping[str, bytes], notes: list[str]) -> Network:
    objects = _objects(profiles)
    # Members are named afresh, so that no path in an archive reaches the parser.
    flat = {f"{i:04}_{Path(path).name}": data for i, (path, data) in enumerate(profiles.items())}
    grid = parse_grid(name, packed(flat), notes, "cgmes")
    equipment = _Equipment(name, objects, grid.buses, grid.base_mva)
    pairs = list(zip(generators_of(grid), grid.generators, strict=True))
    generators = [equipment.described(generator, _key(item["uid"])) for generator, item in pairs]
    generators += equipment.converters({_key(item["uid"]) for _, item in pairs}, notes)
    ids = machine_ids(g.bus for g in generators)
    generators = [replace(g, machine_id=i) for g, i in zip(generators, ids, strict=True)]
    names = {
        bus["id"]: f"{objects.get(_key(bus['uid']), {}).get('name', '')} {bus['uid']}".strip()
        for bus in grid.buses
    }
    network = convert(name, grid, notes, generators, equipment.is_connected, equipment.corrected)
    return replace(network, bus_names=names)


def _key(reference: str | None) -> str:
    return (reference or "").rpartition("#")[2].removeprefix("urn:uuid:").lstrip("_")


def _objects(profiles: Mapping[str, bytes]) -> dict[str, Item]:
    """By identifier, with what all the profiles say of each."""
    objects: dict[str, Item] = defaultdict(dict)
    for path, data in profiles.items():
        if b"<!DOCTYPE" in data or b"<!ENTITY" in data:
            raise StudyError(f"{path}: CGMES has no DOCTYPE and no entities; remove them")
        try:
            for _, element in ElementTree.iterparse(io.BytesIO(data)):
                if key := element.get(f"{_RDF}ID") or element.get(f"{_RDF}about"):
                    item, kind = objects[_key(key)], element.tag.rpartition("}")[2]
                    if element.get(f"{_RDF}ID") or "class" not in item:
                        item["class"] = kind
                    for part in element:
                        value = _key(part.get(f"{_RDF}resource")) or (part.text or "").strip()
                        item[part.tag.rpartition(".")[2]] = value
                    element.clear()
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise StudyError(f"{path}: not valid XML: {error}; export it again") from None
    return dict(objects)


class _Equipment:
    def __init__(
        self, name: str, objects: dict[str, Item], buses: list[Any], base_mva: float
    ) -> None:
        self.name, self.objects, self.base_mva = name, objects, base_mva
        self.kv = {bus["id"]: bus["base_kv"] for bus in buses}
        self.bus_of = {_key(bus["uid"]): bus["id"] for bus in buses}
        self.referring: dict[str, list[Item]] = defaultdict(list)
        for item in objects.values():
            for link in ("SynchronousMachine", "ConductingEquipment", "PowerElectronicsConnection"):
                if link in item:
                    self.referring[item[link]].append(item)

    def number(self, item: Item, key: str) -> float:
        """0 where it is not given."""
        with suppress(ValueError):
            if math.isfinite(value := float(item.get(key) or 0)):
                return value
        raise StudyError(
            f"{self.name}: {key} of '{item.get('name', '')}' is '{item[key]}'; it must be a number"
        )

    def is_connected(self, item: Any, bus: int) -> bool:
        """powerio keeps a branch in service although one of its terminals is open."""
        key = _key(item.get("uid"))
        opened = (t for t in self.referring.get(key, []) if t.get("connected") in _FALSE)
        is_on = self.objects.get(key, {}).get("inService") not in _FALSE
        return is_on and not any(self._bus(terminal) in (bus, None) for terminal in opened)

    def corrected(self, branch: Any) -> Any:
        """A line between two nominal voltages, such as 380 and 400 kV, has their ratio in per unit.

        powerio leaves that ratio out.
        """
        item = self.objects.get(_key(branch["uid"]), {})
        start, end = self.kv[branch["from_id"]], self.kv[branch["to_id"]]
        is_line = item.get("class") in ("ACLineSegment", "SeriesCompensator")
        if not (is_line and start != end and start * end * branch["x"] * self.number(item, "x")):
            return branch
        scale = self.number(item, "x") * self.base_mva / end**2 / branch["x"]
        series = {key: branch[key] * scale for key in ("r", "x")}
        shunts = {key: branch[key] / scale for key in ("b", "g_fr", "b_fr", "g_to", "b_to")}
        return branch | series | shunts | {"tap": end / start}

    def _bus(self, terminal: Item) -> int | None:
        node = self.objects.get(terminal.get("ConnectivityNode", ""), {}) | terminal
        return self.bus_of.get(node.get("TopologicalNode", ""))

    def described(self, g: Generator, key: str) -> Generator:
        g = replace(g, in_service=g.in_service and self.is_connected({"uid": key}, g.bus))
        item = self.objects.get(key, {})
        kind, g = item.get("class", "unknown"), replace(g, labels=(), origin="", technology="")
        if kind == "ExternalNetworkInjection":
            least = self.number(item, "minInitialSymShCCurrent")
            most = self.number(item, "maxInitialSymShCCurrent")
            mva = math.sqrt(3) * self.kv[g.bus] * (least or most / HIGHEST_VOLTAGE_FACTOR) / 1000
            return infeed(replace(g, labels=(kind,)), mva)
        if kind == "PowerElectronicsConnection":
            return self._converter(g, key)
        if kind != "SynchronousMachine":
            return replace(g, labels=(kind,), doubt=kind)
        plant = self.objects.get(item.get("GeneratingUnit", ""), {}).get("class", "GeneratingUnit")
        if plant != "GeneratingUnit":
            g = labelled(g, plant)
        if item.get("type", "").endswith(".condenser") and not g.technology:
            g = labelled(g, "condenser")
        dynamics = {k: v for other in self.referring[key] for k, v in other.items()}
        x_pu = max(
            self.number(item, "satDirectSubtransX"), self.number(dynamics, "xDirectSubtrans")
        )
        if not (x_pu > 0 and self.number(item, "ratedS") > 0):
            return g
        voltage = self.number(item, "ratedU") / self.kv[g.bus] if self.kv[g.bus] else 0.0
        inertia = self.number(dynamics, "inertia")
        return replace(
            g,
            x_source_pu=x_pu * (voltage or 1) ** 2,
            x_is_stated=True,
            inertia_s=inertia if inertia > 0 else None,
            origin=g.origin or "network file",
            kind=g.kind or ("" if g.technology else "sg"),
        )

    def converters(self, known: set[str], notes: list[str]) -> Iterator[Generator]:
        """Those that powerio does not list among its generators."""
        lost = []
        for key, item in self.objects.items():
            if item["class"] != "PowerElectronicsConnection" or key in known:
                continue
            terminal = next((t for t in self.referring[key] if t["class"] == "Terminal"), {})
            if (bus := self._bus(terminal)) is None:
                lost.append(item.get("name", key))
                continue
            output, low, high, mva = (self.number(item, k) for k in ("p", "minQ", "maxQ", "ratedS"))
            size = sum(self.number(unit, "maxP") for unit in self._units(key)) or mva or math.inf
            is_on = self.is_connected({"uid": key}, bus)
            g = Generator(bus, "", -output, size, 0.0, max(high, -low), mva, in_service=is_on)
            yield self._converter(replace(g, q_range_mvar=(low, high) if low < high else None), key)
        if lost:
            notes.append(f"{self.name}: converters on no bus are left out: {listed(lost)}")

    def _units(self, key: str) -> list[Item]:
        named = self.objects.get(self.objects[key].get("PowerElectronicsUnit", ""))
        return [named] if named else [u for u in self.referring[key] if u["class"] != "Terminal"]

    def _converter(self, g: Generator, key: str) -> Generator:
        plant = next((unit["class"] for unit in self._units(key)), "PowerElectronicsConnection")
        g = labelled(g, plant)
        return replace(g, kind="gfl", doubt="", origin="network file")
