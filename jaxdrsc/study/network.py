"""A network: buses, in-service branches, and what follows from its topology."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from jaxdrsc.study.errors import StudyError

TIE_PU = 1e-9
# A phase shifter with no reactance gets this one, since a tie would lose its angle.
SHIFTER_PU = 1e-5
# Each of several islands is earthed by this susceptance, or by this share of its largest if that is
# more. One with no source online then has an index of next to 0, and leaves the others' as it is.
_EARTH_PU, _EARTH_SHARE = 1e-8, 1e-11


@dataclass(frozen=True)
class CostCurve:
    """Per hour: a polynomial's coefficients from the highest, or points as MW, cost, MW, ..."""

    is_polynomial: bool
    values: tuple[float, ...]
    startup: float = 0.0
    shutdown: float = 0.0


@dataclass(frozen=True)
class Generator:
    """A generator as the network and dynamics files give it.

    `init` makes units of these, and a unit with no Mvar range or set point takes its bus's.
    Reactances and inertia are on `rating_mva`. `kind` and `technology` are empty if not known,
    and `origin` says what told them. `labels` are all that the files call it, and `doubt` is the
    label or model that keeps it from being a source. `machine` holds columns of machine data.
    """

    bus: int
    machine_id: str
    p_mw: float
    p_max_mw: float
    p_min_mw: float
    q_max_mvar: float
    rating_mva: float
    kind: str = ""
    technology: str = ""
    x_source_pu: float | None = None
    x_step_up_pu: float = 0.0
    inertia_s: float | None = None
    cost: CostCurve | None = None
    q_range_mvar: tuple[float, float] | None = None
    v_set_pu: float | None = None
    x_is_stated: bool = False
    in_service: bool = True
    on_load_bus: bool = False
    labels: tuple[str, ...] = ()
    origin: str = ""
    doubt: str = ""
    machine: tuple[tuple[str, float], ...] = ()


class Control(NamedTuple):
    """A shunt's Mvar at 1 p.u. at its `bus`, or the ratio of a `branch`. The file has it at `now`.

    It may take any of its `steps`, which rise, or if it `is_smooth` any value between them. A file
    may mark it as moving in operation. In a .raw file it is written on `line`.
    """

    now: float
    steps: tuple[float, ...]
    bus: int = 0
    branch: int | None = None
    is_smooth: bool = False
    is_marked: bool = False
    line: int = 0

    def nearest(self, value: float) -> float:
        if self.is_smooth:
            return min(max(value, self.steps[0]), self.steps[-1])
        return min(self.steps, key=lambda step: abs(step - value))


class FileLink(NamedTuple):
    """An HVDC link as a network file gives it, in the terms of the links table.

    A terminal whose kind the file does not say has an empty one. `assumed` names other columns.
    """

    name: str
    from_bus: int | None
    to_bus: int
    p_min_mw: float
    p_max_mw: float
    efficiency: float = 1.0
    marginal_cost: float = 0.0
    kinds: tuple[str, str] = ("", "")
    mvar: tuple[tuple[float, float] | None, tuple[float, float] | None] = (None, None)
    in_service: bool = True
    assumed: tuple[str, ...] = ()
    profile: str = ""


@dataclass(frozen=True, eq=False)
class AcData:
    """What only AC power flow uses, by bus and then by branch. NaN marks what could not be read.

    A shunt is the MW that it takes plus j times the Mvar that it gives, at 1 p.u.
    """

    load_mvar: np.ndarray
    shunt_mva: np.ndarray
    v_min_pu: np.ndarray
    v_max_pu: np.ndarray
    base_kv: np.ndarray
    r_pu: np.ndarray
    charging_pu: np.ndarray

    def part(self, buses: np.ndarray, branches: np.ndarray) -> "AcData":
        *by_bus, r_pu, charging_pu = vars(self).values()
        return AcData(
            *(values[buses] for values in by_bus), *np.array([r_pu, charging_pu])[:, branches]
        )


@dataclass(frozen=True)
class SourceFile:
    """A network file as it was read, which only an export uses. `text` has Unix line ends."""

    data: bytes = field(repr=False)
    text: str = field(repr=False)
    suffix: str
    code_page: str | None


@dataclass(frozen=True, eq=False)
class Network:
    """Buses joined by zero-impedance ties form one node. `ends` holds bus numbers."""

    name: str
    base_mva: float
    buses: np.ndarray
    load_mw: np.ndarray
    ends: np.ndarray
    x_pu: np.ndarray
    tap: np.ndarray
    shift_rad: np.ndarray
    rating_mw: np.ndarray
    generators: tuple[Generator, ...] = ()
    is_given: bool = True
    ratings_b_c_mw: np.ndarray | None = None
    ac: AcData | None = None
    offline_generators: tuple[Generator, ...] = ()
    is_listed_as_transformer: np.ndarray | None = None
    bus_names: dict[int, str] | None = None
    source: SourceFile | None = None
    controls: tuple[Control, ...] = ()
    links: tuple[FileLink, ...] = ()
    frequency_hz: float | None = None

    @property
    def higher_ratings_mw(self) -> np.ndarray:
        """Branches by the ratings B and C, with 0 where the file gives none."""
        given = self.ratings_b_c_mw
        return np.zeros((len(self.x_pu), 2)) if given is None else given

    @cached_property
    def row_of(self) -> dict[int, int]:
        return {int(bus): row for row, bus in enumerate(self.buses)}

    @cached_property
    def end_rows(self) -> np.ndarray:
        rows = [self.row_of[bus] for bus in self.ends.ravel().tolist()]
        return np.array(rows, dtype=int).reshape(-1, 2)

    def _components(self, branches: np.ndarray) -> np.ndarray:
        start, end = self.end_rows[branches].T
        graph = sp.coo_array((np.ones(len(start)), (start, end)), shape=(len(self.buses),) * 2)
        return connected_components(graph, directed=False)[1]

    @cached_property
    def is_tie(self) -> np.ndarray:
        return np.abs(self.x_pu) < TIE_PU

    @cached_property
    def is_transformer(self) -> np.ndarray:
        """By the file's word, or by a ratio, an angle, a star point or two voltages."""
        marked = (self.tap != 1) | (self.shift_rad != 0) | (self.ends < 0).any(axis=1)
        if self.ac is not None:
            low, high = np.sort(self.ac.base_kv[self.end_rows]).T
            marked |= (low > 0) & (high > 1.1 * low)
        listed = self.is_listed_as_transformer
        return marked if listed is None else marked | listed

    @cached_property
    def node(self) -> np.ndarray:
        """The electrical node of each bus."""
        return self._components(self.is_tie)

    @cached_property
    def island(self) -> np.ndarray:
        """The island of each bus."""
        return self._components(np.ones(len(self.x_pu), dtype=bool))

    @cached_property
    def node_island(self) -> np.ndarray:
        return self.island[np.unique(self.node, return_index=True)[1]]

    @cached_property
    def branch_island(self) -> np.ndarray:
        return self.island[self.end_rows[:, 0]]

    @cached_property
    def references(self) -> np.ndarray:
        """The first node of each island, from which its angles count."""
        return np.unique(self.node_island, return_index=True)[1]

    @property
    def islands(self) -> int:
        return len(self.references)

    def island_at(self, bus: int) -> int:
        return int(self.island[self.row_of[bus]])

    def island_name(self, island: int) -> str:
        return f"the island of bus {self.buses[(self.island == island) & (self.buses >= 0)][0]}"

    def in_island(self, island: int) -> str:
        """Words to follow a finding, which a network of one island needs none of."""
        return f" in {self.island_name(island)}" if self.islands > 1 else ""

    def node_of(self, bus: int) -> int:
        return int(self.node[self.row_of[bus]])

    @cached_property
    def incidence(self) -> sp.csr_array:
        """Branches by nodes: +1 where a branch starts and -1 where it ends."""
        count = len(self.x_pu)
        entries = np.tile([1.0, -1.0], count)
        places = (np.repeat(np.arange(count), 2), self.node[self.end_rows].ravel())
        return sp.csr_array((entries, places), shape=(count, self.node.max() + 1))

    @cached_property
    def susceptance(self) -> np.ndarray:
        return np.where(self.is_tie, 0.0, 1 / np.where(self.is_tie, 1.0, self.x_pu * self.tap))

    def laplacian(self, without: tuple[int, ...] = ()) -> sp.csc_array:
        susceptance = self.susceptance.copy()
        susceptance[list(without)] = 0.0
        matrix = sp.csc_array(self.incidence.T @ sp.diags_array(susceptance) @ self.incidence)
        if self.islands == 1:
            return matrix
        earth, places = np.full(self.islands, _EARTH_PU), (self.references,) * 2
        np.maximum.at(earth, self.branch_island, _EARTH_SHARE * np.abs(self.susceptance))
        return sp.csc_array(matrix + sp.csc_array((earth, places), matrix.shape))

    def angle_solver(self, without: tuple[int, ...] = ()) -> Callable[[np.ndarray], np.ndarray]:
        """From the nodes' injections to their angles. A singular network raises `RuntimeError`."""
        free = np.delete(np.arange(self.incidence.shape[1]), self.references)
        factors = splu(sp.csc_array(self.laplacian(without)[free][:, free])) if len(free) else None

        def angles(injections: np.ndarray) -> np.ndarray:
            found = np.zeros(injections.shape)
            if factors:
                found[free] = factors.solve(injections[free])
            return found

        return angles

    def branch_name(self, branch: int) -> str:
        return f"{self.ends[branch, 0]}-{self.ends[branch, 1]}"

    def islands_of(self, buses: Iterable[int]) -> "Network":
        """The part of the network that branches connect to these buses."""
        keep = np.isin(self.island, [self.island_at(bus) for bus in buses])
        if keep.all():
            return self
        inside = keep[self.end_rows[:, 0]]
        branches = ("ends", "x_pu", "tap", "shift_rad", "rating_mw")
        place = inside.cumsum() - 1
        controls = (
            c if c.branch is None else c._replace(branch=int(place[c.branch]))
            for c in self.controls
            if (keep[self.row_of[c.bus]] if c.branch is None else inside[c.branch])
        )
        return replace(
            self,
            controls=tuple(controls),
            buses=self.buses[keep],
            load_mw=self.load_mw[keep],
            ratings_b_c_mw=self.higher_ratings_mw[inside],
            ac=self.ac and self.ac.part(keep, inside),
            generators=tuple(g for g in self.generators if keep[self.row_of[g.bus]]),
            offline_generators=tuple(
                g for g in self.offline_generators if keep[self.row_of[g.bus]]
            ),
            is_listed_as_transformer=self.is_transformer[inside],
            **{name: getattr(self, name)[inside] for name in branches},
        )

    def is_inductive(self, terminals: list[int]) -> bool:
        """False if series capacitors leave a negative reactance between these buses.

        By Haynsworth's inertia formula the matrix reduced to the terminals is positive
        definite when the whole matrix has no more negative pivots than its passive part.
        """
        if (self.susceptance >= 0).all():
            return True
        laplacian = self.laplacian()
        nodes = np.unique([self.node_of(bus) for bus in terminals])
        islands, first = np.unique(self.node_island[nodes], return_index=True)
        everything = np.flatnonzero(np.isin(self.node_island, islands))
        grounded, passive = np.setdiff1d(everything, nodes[first]), np.setdiff1d(everything, nodes)
        try:
            return _negative_pivots(laplacian, grounded) == _negative_pivots(laplacian, passive)
        except RuntimeError:
            return False  # exactly singular: a capacitor cancels a line

    def require_inductive(self, terminals: list[int]) -> None:
        if self.is_inductive(terminals):
            return
        names = [self.branch_name(int(b)) for b in np.flatnonzero(self.susceptance < 0)]
        raise StudyError(
            f"{self.name}: negative reactances (branches {', '.join(names[:10])}"
            f"{', ...' if len(names) > 10 else ''}) cancel or outweigh the lines between unit "
            "buses, so a short-circuit ratio is undefined; merge each series capacitor with its "
            "line, or move the unit off the capacitor's inner bus"
        )


def single_bus() -> Network:
    """What stands for the network in a study that has none."""
    empty, ends = np.empty(0), np.empty((0, 2), dtype=int)
    buses, load = np.array([1]), np.array([1.0])
    return Network("none", 100.0, buses, load, ends, empty, empty, empty, empty, is_given=False)


def _negative_pivots(matrix: sp.csc_array, keep: np.ndarray) -> int:
    if not len(keep):
        return 0
    block = sp.csc_array(matrix[keep][:, keep])
    factors = splu(block, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return int((factors.U.diagonal() < 0).sum())
