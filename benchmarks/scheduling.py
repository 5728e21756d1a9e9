"""`robust` against the plain formulation in SCIP; the cases and solvers; longer horizons."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

import jaxdrsc
from benchmarks.measure import in_new_process, show, side_by_side
from jaxdrsc.cases.catalogue import CASES
from jaxdrsc.scheduling.horizon import solve_horizon
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.profiles import Profiles
from jaxdrsc.study.units import column
from jaxdrsc.uncertainty.statistics import Moments

GAP = 1e-4


def plain_formulation(study: jaxdrsc.Study, moments: Moments) -> float:
    """McCormick products and one cone an hour, handed by CVXPY to SCIP. One group."""
    sources, hours, free = study.sources, study.hours, list(study.switchable)
    shape = (hours, len(sources))
    u, power, start = (
        cp.Variable(shape, boolean=True),
        cp.Variable(shape),
        cp.Variable(shape, nonneg=True),
    )
    w, shed = cp.Variable((hours, 1), nonneg=True), cp.Variable(hours, nonneg=True)
    product, level = cp.Variable((hours, len(free)), nonneg=True), w @ np.ones((1, len(free)))
    x = cp.hstack([np.ones((hours, 1)), u[:, free], w, product])
    available = study.profiles.availability(sources)[:hours] * column(sources, "p_max_mw")
    rules = [
        cp.sum(power, axis=1) + w[:, 0] * study.group_capacity_mw.sum() + shed
        == study.profiles.demand_mw[:hours],
        power <= cp.multiply(available, u),
        w <= study.profiles.availability(study.farms[:1])[:hours],
        start[1:] >= u[1:] - u[:-1],
        *(product <= u[:, free], product <= level, product >= level + u[:, free] - 1),
        cp.SOC(x @ moments.mean - study.limit, safety_factor(study) * x @ moments.factor, axis=1),
    ]
    for i, unit in enumerate(sources):
        on, mw = u[:, i], power[:, i]
        rules += [mw >= unit.p_min_mw * on, on >= unit.must_run]
        rules += [on[1 + lag :] >= (on[1:] - on[:-1])[:-lag] for lag in range(1, unit.min_up_h)]
        rules += [
            1 - on[1 + lag :] >= (on[:-1] - on[1:])[:-lag] for lag in range(1, unit.min_down_h)
        ]
        if ramp := unit.ramp_mw_per_h:
            jump = max(ramp, unit.p_min_mw)
            rules += [mw[1:] - mw[:-1] <= ramp * on[:-1] + jump * (1 - on[:-1])]
            rules += [mw[:-1] - mw[1:] <= ramp * on[1:] + jump * (1 - on[1:])]
    costs = zip((u, power, start), ("no_load_cost", "marginal_cost", "startup_cost"), strict=True)
    hourly = (
        sum(part @ column(sources, name) for part, name in costs)
        + study.settings.schedule.shed_cost * shed
    )
    problem = cp.Problem(cp.Minimize(cp.sum(hourly) / hours), rules)
    return problem.solve(cp.SCIP, canon_backend="SCIPY", scip_params={"limits/gap": GAP})


def longer(hours: int, case: str) -> tuple[str, float, float]:
    """The two bundled days, repeated."""
    study = jaxdrsc.load_study("ieee39")
    factors = {name: np.resize(values, hours) for name, values in study.profiles.factors.items()}
    study = replace(study, profiles=Profiles(np.resize(study.profiles.demand_mw, hours), factors))
    found = jaxdrsc.schedule(study.with_settings({"schedule.hours": hours}), case)
    return (
        f"{found.outcome}, {'safe' if found.safe else 'NOT safe'}",
        found.seconds["solve"],
        found.seconds["total"],
    )


def main() -> None:
    study = jaxdrsc.load_study("ieee39")
    moments = jaxdrsc.moments(study)
    terms = {name: CASES[name].first_terms(study) for name in ("robust", "learned", "exact")}

    def ours(name: str, solver: str = "highs") -> float | None:
        constraint = CASES[name].constraint(study, terms[name])
        return solve_horizon(study, constraint, Options(solver, GAP, 600)).cost_per_h

    rivals = {name: lambda name=name: ours(name) for name in ("robust", "learned", "exact")}
    rivals["robust with --solver scip"] = lambda: ours("robust", "scip")
    rivals["robust, plain formulation in SCIP"] = lambda: plain_formulation(study, moments)
    results = side_by_side(rivals, rounds=9)
    rows = [
        (name, f"{cost:,.1f}", f"{seconds:.2f} s", f"{seconds / results['robust'][0]:.2f}")
        for name, (seconds, cost) in results.items()
    ]
    show(
        f"Model building and solving on ieee39, gap {GAP:g}",
        ("case", "cost per hour", "time", "ratio"),
        rows,
    )

    rows = []
    for hours in (24, 240):
        for case in ("robust", "exact"):
            (status, solve, total), memory = in_new_process(longer, hours, case)
            rows.append(
                (hours, case, status, f"{solve:.1f} s", f"{total:.0f} s", f"{memory:.2f} GB")
            )
    show(
        "From a new process",
        ("hours", "case", "result", "solve", "with fit, compilation and audit", "peak memory"),
        rows,
    )


if __name__ == "__main__":
    main()
