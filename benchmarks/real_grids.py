"""The main job on RTS-GMLC and on 118 buses. Name parts to run only those."""

import contextlib
import io
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxdrsc
from benchmarks.measure import in_new_process, show, timed
from benchmarks.rts_data import rts_study, write_rts
from jaxdrsc.cli import app
from jaxdrsc.runtime.deadlines import Budget
from jaxdrsc.scheduling.horizon import hold_commitment, solve_horizon
from jaxdrsc.scheduling.model.exact import ExactConstraint
from jaxdrsc.scheduling.model.layout import Layout
from jaxdrsc.scheduling.model.problem import Model
from jaxdrsc.scheduling.model.state import initial_state
from jaxdrsc.scheduling.model.window import Window
from jaxdrsc.scheduling.search.incumbent import Search
from jaxdrsc.scheduling.search.options import Options
from jaxdrsc.scheduling.search.outer import mip_round
from jaxdrsc.scheduling.search.relaxation import Relaxation
from jaxdrsc.study.ambiguity import safety_factor
from jaxdrsc.study.tree import build_tree

WINDY = "2020-11-26"
OTHER_DAYS = ("2020-01-27", "2020-04-11", "2020-07-06")
HEADER = ("study", "case", "limit", "cost per hour", "gap", "safe", "worst distribution", "proven")


def row(study: str, case: str, seconds: float, facts: dict) -> tuple:
    safe = "yes" if facts["meets_confidence"] and not facts["breaches"] else "NO"
    rate, proven = facts["worst_distribution_violation_rate"], facts["proven_index"]
    figures = f"{facts['cost_per_h']:,.0f}", f"{facts['gap']:.2%}", safe, f"{rate:.2%}"
    return study, case, f"{seconds:g} s", *figures, f"{proven:.4f}"


def solved(name: str, case: str, seconds: float) -> tuple:
    study = rts_study(name) if name[0].isdigit() else jaxdrsc.load_study(name)
    return row(name, case, seconds, jaxdrsc.schedule(study, case, time_limit=seconds).figures())


def run_command(folder: str) -> None:
    words = ["run", folder, "--case", "exact", "--time-limit", "120", "--out", folder]
    with contextlib.redirect_stdout(io.StringIO()):
        app(words, standalone_mode=False)


def audit_seconds(folder: str) -> float:
    study, audit = jaxdrsc.load_study(folder), jaxdrsc.audit_schedule
    return timed(lambda: audit(study, Path(folder, "schedule.csv"), "exact").passed)[0]


def command() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_rts(WINDY, Path(folder))
        seconds, (_, memory) = timed(lambda: in_new_process(run_command, folder))
        cases = json.loads(Path(folder, "results.json").read_text())["cases"]
        audit = in_new_process(audit_seconds, folder)[0]
    title = f"The whole command: {seconds:.0f} s and {memory:.1f} GB. One audit: {audit:.1f} s"
    show(title, HEADER, [row(WINDY, case, 120, facts) for case, facts in cases.items()])


def outer_approximation(study: jaxdrsc.Study, seconds: float) -> tuple[float, float]:
    """The usual method: HiGHS solves the whole MIP again and again, with the cuts found so far."""
    window = Window(Layout(study), build_tree(study, 0, study.hours), initial_state(study))
    model = Model(window, ExactConstraint(study, safety_factor(study)))
    search = Search(model, window, Options("highs", 1e-4, seconds))
    Relaxation(search.problem, search.problem.program).solve(30, 3e-4, search.seconds_left)
    while not search.is_over():
        turn = min(seconds / 3, search.seconds_left())
        search.prove(mip_round(search, search.problem.capped, 1e-3, turn).bound)
    return search.cost, search.gap


def peer() -> None:
    rows = []
    for name, study in ((WINDY, rts_study(WINDY)), ("ieee118", jaxdrsc.load_study("ieee118"))):
        ours, (cost, gap) = (
            jaxdrsc.schedule(study, "exact", time_limit=15),
            outer_approximation(study, 15),
        )
        figures = f"{ours.cost_per_h:,.0f}", f"{ours.gap:.2%}", f"{cost:,.0f}", f"{gap:.2%}"
        rows.append((name, ours.safe, *figures, f"{gap / ours.gap:.1f}"))
    header = ("study", "safe", "cost per hour", "gap", "peer's cost", "peer's gap", "ratio of gaps")
    show("exact in 15 s, against outer approximation in HiGHS", header, rows)


def days() -> None:
    rows = [solved(day, "exact", 30) for day in OTHER_DAYS]
    show("Other days", HEADER, rows)


def ieee118() -> None:
    show("118 buses", HEADER, [solved("ieee118", "exact", 120)])


def joint() -> None:
    rows = [solved(name, "exact-joint", 90) for name in ("ieee39", "ieee118", WINDY)]
    show("The joint guarantee", HEADER, rows)


class TimedProof(ExactConstraint):
    seconds = 0.0

    def shortfall(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        began = time.perf_counter()
        short = super().shortfall(online, need)
        self.seconds += time.perf_counter() - began
        return short


class NoProof(ExactConstraint):
    def shortfall(self, online: np.ndarray, need: np.ndarray) -> np.ndarray:
        return np.zeros(len(online))


def proof() -> None:
    """Its price is against the same commitment, dispatched with the local search alone."""
    rows = []
    for study in (*map(jaxdrsc.load_study, ("ieee39", "ieee118")), rts_study(WINDY)):
        constraint = TimedProof(study, safety_factor(study))
        options = Options("highs", 1e-4, 15)
        seconds, plan = timed(lambda s=study, c=constraint, o=options: solve_horizon(s, c, o))
        no_proof = NoProof(study, safety_factor(study))
        unproven = hold_commitment(study, no_proof, plan.record, Budget.of(60))
        price = plan.cost_per_h / unproven.cost_per_h - 1
        rows.append((study.name, f"{price:z.4%}", f"{constraint.seconds / seconds:.1%}"))
    show("The proof", ("study", "share of the cost", "share of the time"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (command, peer, days, ieee118, joint, proof)}
    for name in sys.argv[1:] or parts:
        parts[name]()
