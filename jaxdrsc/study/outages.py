"""Single outages: what each is called, and what it takes out of service."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdrsc.study.bridges import Bridges
from jaxdrsc.study.errors import Problems, StudyError, expected
from jaxdrsc.study.links import Links, Terminal
from jaxdrsc.study.network import Network
from jaxdrsc.study.units import Unit

_BRANCH = re.compile(
    r"(?:line|transformer|branch)?\s*(-?\d+)\s*[-–]\s*(-?\d+)(?:\s*#\s*(\d+))?", re.IGNORECASE
)
_WORDS = {"none": "", "sources": "s", "branches": "b", "links": "l", "all": "slb"}


@dataclass(frozen=True)
class Outage:
    """`sources` and `farms` are the positions of the units that are lost.

    If its `branch` `splits` the network, what is left acts as if only those units had tripped,
    since a passive spur adds no strength.
    """

    name: str
    branch: int | None = None
    splits: bool = False
    sources: tuple[int, ...] = ()
    farms: tuple[int, ...] = ()

    @property
    def opened(self) -> int | None:
        """The branch that leaves the admittance matrix, if any."""
        return None if self.splits else self.branch


INTACT = Outage("none")


@dataclass(frozen=True, eq=False)
class Elements:
    """Everything in a study that can trip. A link that loses one terminal loses the other too."""

    network: Network
    units: tuple[Unit, ...]

    @cached_property
    def _links(self) -> Links:
        return Links.among(self.units)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the sources and of the farms, among the units."""
        kinds = [unit.kind for unit in self.units]
        return np.flatnonzero(np.isin(kinds, ["sg", "gfm"])), np.flatnonzero(np.isin(kinds, "gfl"))

    @cached_property
    def _rows(self) -> np.ndarray:
        return self.rows(unit.bus for unit in self.units)

    def _with_other_ends(self, is_lost: np.ndarray) -> np.ndarray:
        _, start, end = self._links
        is_lost = np.append(is_lost, False)  # this last entry is the missing end of a neighbour
        is_lost[start] = is_lost[end] = is_lost[start] | is_lost[end]
        return is_lost[:-1]

    def _losing(self, name: str, is_lost: np.ndarray, branch: int | None = None) -> Outage:
        is_lost = self._with_other_ends(is_lost)
        sources, farms = (tuple(np.flatnonzero(is_lost[own]).tolist()) for own in self._places)
        return Outage(name, branch, branch is not None, sources, farms)

    def _of_unit(self, place: int) -> Outage:
        unit = self.units[place]
        name = unit.link.name if isinstance(unit, Terminal) else unit.name
        return self._losing(name, np.arange(len(self.units)) == place)

    def lost_units(self, outage: Outage) -> np.ndarray:
        """For each unit of any kind, whether the outage takes it."""
        is_lost = self.bridges.loses(outage.branch, self._rows)
        for places, lost in zip(self._places, (outage.sources, outage.farms), strict=True):
            is_lost[places[list(lost)]] = True
        is_lost[self._links.end] |= np.array([outage == own for own in self.of_links], dtype=bool)
        return self._with_other_ends(is_lost)

    @cached_property
    def bridges(self) -> Bridges:
        return Bridges(self.network)

    @cached_property
    def of_sources(self) -> tuple[Outage, ...]:
        return tuple(map(self._of_unit, self._places[0]))

    @cached_property
    def of_links(self) -> tuple[Outage, ...]:
        return tuple(map(self._of_unit, self._links.end))

    @cached_property
    def of_branches(self) -> tuple[Outage, ...]:
        """A zero-impedance tie is part of a busbar, and does not trip."""
        network = self.network
        pairs = [frozenset(pair) for pair in network.ends.tolist()]
        circuits, seen, found = Counter(pairs), Counter[frozenset[int]](), []
        for branch, pair in enumerate(pairs):
            seen[pair] += 1
            if network.is_tie[branch]:
                continue
            word = "transformer" if network.is_transformer[branch] else "line"
            circuit = f" #{seen[pair]}" if circuits[pair] > 1 else ""
            name = f"{word} {network.branch_name(branch)}{circuit}"
            if branch in self.bridges:
                found.append(self._losing(name, self.bridges.loses(branch, self._rows), branch))
            else:
                found.append(Outage(name, branch))
        return tuple(found)

    def rows(self, buses: Iterable[int]) -> np.ndarray:
        return np.array([self.network.row_of[bus] for bus in buses], dtype=int)

    def named(self, given: str | Iterable[str]) -> tuple[Outage, ...]:
        """The outages of `security.outages`, each once."""
        problems, found = Problems(), []
        for name in [given] if isinstance(given, str) else given:
            with problems.gather():
                found += self._named(name.strip())
        problems.raise_any()
        return tuple(dict.fromkeys(found))

    def _named(self, name: str) -> list[Outage]:
        if (kinds := _WORDS.get(name.lower())) is not None:
            units = self.of_sources * ("s" in kinds) + self.of_links * ("l" in kinds)
            return [*units, *(self.of_branches if "b" in kinds else ())]
        if name.casefold() in self._units:
            return [self._units[name.casefold()]]
        if match := _BRANCH.fullmatch(name):
            return self._circuits(name, int(match[1]), int(match[2]), match[3])
        known = [*_WORDS, *(outage.name for outage in self._units.values())]
        raise StudyError(
            f"security.outages: '{name}' names no source, gfl unit, link or branch (written as "
            f"'16-19' or '16-19 #2'); {expected(name, known)}"
        )

    @cached_property
    def _units(self) -> dict[str, Outage]:
        every = (*self.of_sources, *map(self._of_unit, self._places[1]), *self.of_links)
        return {outage.name.casefold(): outage for outage in every}

    def _circuits(self, name: str, start: int, end: int, circuit: str | None) -> list[Outage]:
        """Without a circuit's number, each of the parallel circuits trips in turn."""
        network, label = self.network, f"security.outages: '{name}'"
        branches = np.flatnonzero((np.sort(network.ends) == sorted((start, end))).all(axis=1))
        if not len(branches):
            raise StudyError(f"{label} names no branch in service in {network.name}")
        if circuit is not None:
            if not 1 <= int(circuit) <= len(branches):
                raise StudyError(f"{label} names none of the {len(branches)} circuit(s) in service")
            branches = branches[[int(circuit) - 1]]
        if not (found := [outage for outage in self.of_branches if outage.branch in branches]):
            raise StudyError(
                f"{label} is a zero-impedance tie, which cannot trip; give it a reactance"
            )
        return found
