"""Single outages: what each is called, and what it takes out of service."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxdrsc.study.bridges import Bridges
from jaxdrsc.study.errors import Problems, StudyError, expected
from jaxdrsc.study.network import Network
from jaxdrsc.study.units import Unit

_BRANCH = re.compile(
    r"(?:line|transformer|branch)?\s*(-?\d+)\s*[-–]\s*(-?\d+)(?:\s*#\s*(\d+))?", re.IGNORECASE
)
_WORDS = {"none": "", "sources": "s", "branches": "b", "all": "sb"}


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
    """Everything in a study that can trip."""

    network: Network
    sources: tuple[Unit, ...]
    farms: tuple[Unit, ...]

    @cached_property
    def bridges(self) -> Bridges:
        return Bridges(self.network)

    @cached_property
    def of_sources(self) -> tuple[Outage, ...]:
        return tuple(Outage(unit.name, sources=(i,)) for i, unit in enumerate(self.sources))

    @cached_property
    def of_branches(self) -> tuple[Outage, ...]:
        """A zero-impedance tie is part of a busbar, and does not trip."""
        network = self.network
        pairs = [frozenset(pair) for pair in network.ends.tolist()]
        circuits, seen, found = Counter(pairs), Counter[frozenset[int]](), []
        rows = [self.rows(unit.bus for unit in units) for units in (self.sources, self.farms)]
        for branch, pair in enumerate(pairs):
            seen[pair] += 1
            if network.is_tie[branch]:
                continue
            word = "transformer" if network.is_transformer[branch] else "line"
            circuit = f" #{seen[pair]}" if circuits[pair] > 1 else ""
            name = f"{word} {network.branch_name(branch)}{circuit}"
            if branch in self.bridges:
                lost = (np.flatnonzero(self.bridges.loses(branch, at)).tolist() for at in rows)
                found.append(Outage(name, branch, True, *map(tuple, lost)))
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
            return [*self.of_sources * ("s" in kinds), *(self.of_branches if "b" in kinds else ())]
        if name.casefold() in self._units:
            return [self._units[name.casefold()]]
        if match := _BRANCH.fullmatch(name):
            return self._circuits(name, int(match[1]), int(match[2]), match[3])
        known = [*_WORDS, *(outage.name for outage in self._units.values())]
        raise StudyError(
            f"security.outages: '{name}' names no source, gfl unit or branch (written as "
            f"'16-19' or '16-19 #2'); {expected(name, known)}"
        )

    @cached_property
    def _units(self) -> dict[str, Outage]:
        farms = (Outage(unit.name, farms=(i,)) for i, unit in enumerate(self.farms))
        return {outage.name.casefold(): outage for outage in (*self.of_sources, *farms)}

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
