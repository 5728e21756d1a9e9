"""Withstand ratios against SciPy, and what the audit by eigenvalues costs and finds."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

import jaxdrsc
from benchmarks.measure import error, show, side_by_side, timed
from benchmarks.rts_data import rts_study
from benchmarks.unstable_draws import unstable_draws
from jaxdrsc.audit.eigenvalues.findings import MEAN, audit_eigenvalues
from jaxdrsc.audit.verdict import audit_record
from jaxdrsc.dynamics.converter import Dynamics
from jaxdrsc.dynamics.gains import CONNECTION, PUBLISHED, STRONGEST
from jaxdrsc.dynamics.needs import need_factor
from jaxdrsc.dynamics.withstand import line_matrices, withstand_ratios

DRAWS = 10_000
WITHSTAND = {"stability.index": "withstand", "stability.limit": 1}
EVERY_GAIN = {name: 0.1 for name in PUBLISHED if name not in CONNECTION}


def ratios() -> None:
    """SciPy is given its matrices, and a bracket, for nothing."""
    model, scores = Dynamics(), np.random.default_rng(0).normal(size=(DRAWS, len(PUBLISHED)))
    gains = need_factor(model, PUBLISHED, EVERY_GAIN).draw(scores)
    first = timed(lambda: withstand_ratios(model, gains, 1.0))[0]
    fixed, line = (np.moveaxis(np.array(a), -1, 0).copy() for a in line_matrices(model, gains, 1.0))

    def growth(ratio: float, draw: int) -> float:
        return np.linalg.eigvals(fixed[draw] + ratio * line[draw]).real.max()

    results = side_by_side(
        {
            "jaxdrsc": lambda: withstand_ratios(model, gains, 1.0).ratio,
            "SciPy's brentq over NumPy's eigvals": lambda: np.array(
                [brentq(growth, 1.0, STRONGEST, (draw,), xtol=1e-8) for draw in range(DRAWS)]
            ),
        },
        rounds=3,
    )
    seconds, ours = results["jaxdrsc"]
    rows = [
        (name, f"{time:.3f} s", f"{time / seconds:.1f}", error(values, ours))
        for name, (time, values) in results.items()
    ]
    show(f"{DRAWS:,} withstand ratios", ("method", "time", "ratio", "differs by"), rows)
    print(f"\njaxdrsc's first call, with compilation: {first:.1f} s")


def audit_time() -> None:
    rows = []
    for outages in ("none", "all"):
        settings = {"security.outages": outages}
        plain = rts_study().with_settings(settings)
        record = jaxdrsc.schedule(rts_study(), "none").audit.record
        study = plain.with_settings({"stability.converter": "published"})
        by_draws = timed(lambda: audit_record(plain, record))[0]  # noqa: B023
        seconds, audit = timed(lambda: audit_eigenvalues(study, record))  # noqa: B023
        rows.append((outages, len(audit.findings), f"{by_draws:.1f} s", f"{seconds:.1f} s"))
    header = ("outages", "systems", "audit by draws", "by eigenvalues")
    show("An RTS-GMLC day, with compilation", header, rows)


def drawn_gains() -> None:
    """Half the farms have each tuning, and every gain has a CV of 10%."""
    tables = {f"converters.{name}.gain_cv": EVERY_GAIN for name in ("published", "damped")}
    base = jaxdrsc.load_study("ieee39", tables)
    second = [farm.name for farm in base.farms[::2]]
    units = [replace(u, converter="damped") if u.name in second else u for u in base.listed_units]
    study = replace(base, listed_units=tuple(units)).with_settings(
        {"stability.converter": "published", "stability.index": "withstand", "stability.limit": 1}
    )
    paper = jaxdrsc.schedule(jaxdrsc.load_study("ieee39"), "exact")
    schedules = {"exact, by gSCR at 2": paper} | {
        f"{case}, by withstand ratios": jaxdrsc.schedule(study, case)
        for case in ("exact-nominal", "exact")
    }
    rows = [
        (
            name,
            f"{schedule.cost_per_h:,.0f}",
            len(audit_eigenvalues(study, schedule.audit.record).unstable_hours(MEAN)),
            f"{unstable_draws(study, schedule.audit.record, 1000).mean(axis=0).max():.1%}",
        )
        for name, schedule in schedules.items()
    ]
    header = ("schedule", "cost per hour", "hours unstable at the mean", "worst hour's draws")
    show("ieee39 with two tunings, and 1,000 draws of gains and reactances", header, rows)


def indices() -> None:
    """Each schedule is judged by the eigenvalues of `damped` converters."""
    paper = jaxdrsc.load_study("ieee39")
    sheet = {"withstand_scr": 1.845, "withstand_scr_idle": 1.085}
    vendor = {f"converters.vendor-a.{key}": ratio for key, ratio in sheet.items()} | WITHSTAND
    vendor |= {"stability.converter": "vendor-a"}
    judge, rows = paper.with_settings({"stability.converter": "damped"}), []
    for label, settings, case in (
        ("gscr at 2", {}, "none"),
        ("gscr at 2", {}, "exact"),
        ("withstand", vendor, "exact-nominal"),
        ("withstand", vendor, "exact"),
        ("withstand, cv 0.05", vendor | {"converters.vendor-a.cv": 0.05}, "exact"),
    ):
        found = jaxdrsc.schedule(paper.with_settings(settings), case, time_limit=20)
        modes = audit_eigenvalues(judge, found.audit.record)
        figures = len(modes.unstable_hours(MEAN)), f"{modes.margins(MEAN).min():.3f}"
        rows.append(
            (label, case, f"{found.cost_per_h:,.1f}", f"{found.seconds['solve']:.1f} s", *figures)
        )
    header = ("index", "case", "cost per hour", "solving", "unstable hours", "least true margin")
    show("ieee39 by the eigenvalues, at the mean reactances", header, rows)


def windy() -> None:
    rows = []
    for outages, gap, seconds in (("none", 0.02, 120), ("all", 0.05, 300)):
        settings = WITHSTAND | {"stability.converter": "published", "security.outages": outages}
        study = rts_study().with_settings(settings)
        took, found = timed(partial(jaxdrsc.schedule, study, "exact", gap=gap, time_limit=seconds))
        figures = f"{found.cost_per_h:,.0f}", f"{found.gap:.2%}", f"{took:.0f} s"
        rows.append((outages, *figures, found.safe, len(found.audit.modes.unstable_hours())))
    header = ("outages", "cost per hour", "gap", "with the audit", "safe", "unstable hours")
    show("A windy day of RTS-GMLC with published converters", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (ratios, audit_time, drawn_gains, indices, windy)}
    for name in sys.argv[1:] or parts:
        parts[name]()
