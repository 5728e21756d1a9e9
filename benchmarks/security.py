"""Outages: screening them, secure schedules, and the worth of a condenser. Name parts to run."""

import sys
from copy import copy

import numpy as np
from scipy.sparse.csgraph import connected_components

import jaxdrsc
from benchmarks.measure import error, in_new_process, show, side_by_side
from benchmarks.rts_data import WINDY_DAY, rts_study
from jaxdrsc.advice.condensers import with_condenser
from jaxdrsc.stability.contingencies import contingencies
from jaxdrsc.study.outages import Outage
from jaxdrsc.study.points import Points

SECURE = {"security.outages": "all", "security.limit": 1.5}


def load(name: str) -> jaxdrsc.Study:
    return rts_study(name) if name == WINDY_DAY else jaxdrsc.load_study(name)


def afresh(
    study: jaxdrsc.Study, outage: Outage, online: np.ndarray, power_mw: np.ndarray
) -> np.ndarray:
    """gSCR in each hour, from the network without the element. LAPACK takes all hours at once."""
    network = study.network
    laplacian = network.laplacian(() if outage.branch is None else (outage.branch,)).toarray()
    part = connected_components(np.abs(laplacian) > 1e-9)[1]
    nodes = np.flatnonzero(part == np.bincount(part).argmax())
    sources, farms = (
        np.equal.outer([network.node_of(unit.bus) for unit in units], nodes)
        for units in (study.sources, study.farms)
    )
    status = online * [unit.name != outage.name for unit in study.sources]
    matrix = np.tile(laplacian[np.ix_(nodes, nodes)], (len(online), 1, 1))
    np.einsum("hii->hi", matrix)[:] += status / study.uncertainty.mean @ sources
    sites = np.flatnonzero(farms.any(axis=0))
    impedance = np.linalg.solve(matrix, np.eye(len(nodes))[:, sites])[:, sites]
    root = np.sqrt(power_mw @ farms[:, sites] / network.base_mva)
    return 1 / np.linalg.eigvalsh(root[:, :, None] * impedance * root[:, None])[:, -1]


def screening() -> None:
    """Ours starts from the network each time too: it reduces it, and finds the outages' ranks."""
    rows, rng = [], np.random.default_rng(0)
    for name in ("ieee39", "ieee118", WINDY_DAY):
        study = load(name).with_settings(SECURE)
        online = (rng.random((24, len(study.sources))) < 0.6).astype(float)
        online[:, :3] = 1.0
        power = rng.uniform(0.1, 1, (24, len(study.farms))) * [f.p_max_mw for f in study.farms]

        def ours(s: jaxdrsc.Study = study, point: tuple = (online, power)) -> np.ndarray:
            return contingencies(copy(s)).outaged.screen.ratios(Points.at_full_output(*point))

        def peer(s: jaxdrsc.Study = study, point: tuple = (online, power)) -> np.ndarray:
            return np.column_stack([afresh(s, outage, *point) for outage in s.outages])

        (fast, found), (slow, exact) = side_by_side({"ours": ours, "peer": peer}).values()
        times = f"{1e3 * fast:.1f} ms", f"{1e3 * slow:.0f} ms", f"{slow / fast:.0f}×"
        rows.append((name, len(study.outages), *times, error(found, exact)))
    show("24 hours", ("study", "outages", "screen", "afresh", "ratio", "difference"), rows)


def solved(name: str, case: str, seconds: float) -> tuple:
    study = load(name).with_settings(SECURE)
    found = jaxdrsc.schedule(study, case, time_limit=seconds)
    proven = found.audit.proven_index, found.audit.proven_outage_index
    return (
        *(name, case, f"{found.cost_per_h:,.1f}", f"{found.gap:.2%}", found.safe),
        *(f"{value:.4f}" for value in proven),
        f"{found.seconds['solve']:.1f} s",
    )


def schedules() -> None:
    runs = [("ieee39", case, 60) for case in ("exact-nominal", "exact")]
    runs += [("ieee118", "exact", 30), (WINDY_DAY, "exact", 60)]
    rows = [(*row, f"{gb:.1f} GB") for row, gb in (in_new_process(solved, *run) for run in runs)]
    header = ("study", "case", "cost per hour", "gap", "safe", "proven", "after an outage")
    show("Secure schedules", (*header, "solving", "memory"), rows)


def condensers() -> None:
    """The ranking's best three, against solving with a condenser at every bus."""
    rows = []
    for label, settings in (("intact", {}), ("secure", SECURE)):
        for mva in (1, 100):
            study = load("ieee39").with_settings(settings | {"strength.condenser_mva": mva})
            run = jaxdrsc.run(study, "exact", gap=1e-7)
            sites, cost = run.sites().head(3), run["exact"].cost_per_h
            savings = {
                bus: cost - jaxdrsc.schedule(with_condenser(study, bus), "exact").cost_per_h
                for bus in study.network.buses.tolist()
            }
            first, best = sites.iloc[0], sorted(savings, key=lambda bus: -savings[bus])[:3]
            worth = first.worth_per_mva * mva / study.settings.strength.condenser_x_own_pu
            figures = (f"{value:,.1f}" for value in (worth, first.saving_per_h))
            rows.append((label, mva, sites.index.tolist(), best, *figures))
    header = ("study", "MVA", "ranked first", "best of all", "linear worth", "saving")
    show("A condenser on ieee39, per hour", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (screening, schedules, condensers)}
    for name in sys.argv[1:] or parts:
        parts[name]()
