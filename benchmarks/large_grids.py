"""Whole commands on the ACTIVSg grids, and their audit against the second release's.

Name parts to run only those: growth, features, features=NAME or audit.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxdrsc
from benchmarks.activsg import HOURS, write_study
from benchmarks.against_release import extract_release
from benchmarks.measure import show

_RELEASE, _ROOT = "18b50f7", Path(__file__).resolve().parent.parent
# Each step ends with the first line of progress that has these words.
_STEPS = {
    "solve": ": auditing",
    "audit": "the weak spots",
    "weak spots": "the worst outage",
    "outages": "checking the AC",
    "AC check": "binding modes",
    "advice": "writing the report",
}
_WITHSTAND = "stability.index=withstand stability.limit=1 stability.converter=published"
# The case, the gap, the time limit and the settings.
_FEATURES = {
    "lines": ("exact", 0.01, 400, "schedule.line_limits=true"),
    "withstand": ("exact", 0.01, 400, _WITHSTAND),
    "outages": ("exact", 0.02, 500, "security.outages=all security.limit=1.5"),
    "robust": ("robust", 0.005, 400, ""),
}
_SIZES = {"200": (0.005, 120), "500": (0.005, 120), "2000": (0.005, 120), "10k": (0.01, 600)}
_VERDICT = ("cost per hour", "safe", "gap", "hours with an AC flow")
_HEADER = (*_VERDICT, *_STEPS, "report", "whole command", "longest silence")
_AUDITOR = """
import json, pathlib, sys, time, jaxdrsc
assert pathlib.Path(jaxdrsc.__file__).resolve().parent.parent == pathlib.Path.cwd().resolve()
study = jaxdrsc.load_study(sys.argv[1], {"schedule.hours": int(sys.argv[3])})
began = time.perf_counter()
audit = jaxdrsc.audit_schedule(study, sys.argv[2])
figures = audit.worst_distribution_violation_rate, audit.proven_index
print(json.dumps([time.perf_counter() - began, *figures, audit.spread.violation_rate.tolist()]))
"""


def _peak_gb(process: subprocess.Popen) -> float:
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return max((int(line.split()[1]) / 2**20 for line in lines if "VmHWM" in line), default=0.0)


def command(buses: str, case: str, gap: float, seconds: float, settings: str) -> list[str]:
    """One `jaxdrsc run`. Each step has its time, and the peak memory up to its end."""
    with tempfile.TemporaryDirectory() as name:
        study, out = write_study(buses, Path(name) / "study"), Path(name) / "out"
        words = ["run", study, "--out", out, "--case", case, "--gap", gap, "--time-limit", seconds]
        words += [word for setting in settings.split() for word in ("--set", setting)]
        began, log = time.perf_counter(), []
        with subprocess.Popen(
            [sys.executable, "-m", "jaxdrsc", *map(str, words)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            log += [(time.perf_counter() - began, _peak_gb(process), x) for x in process.stdout]
        took, found = time.perf_counter() - began, jaxdrsc.load_results(out)[case]
        ac = json.loads((out / "results.json").read_text())["cases"][case]["ac"]
    flows = HOURS - len({*ac["hours_proven_without_flow"], *ac["hours_no_flow_found"]})
    ends = [next(entry for entry in log if words in entry[2]) for words in _STEPS.values()]
    ends.append((log[-1][0], max(entry[1] for entry in log), ""))
    spans = np.diff([0.0, *(end[0] for end in ends)])
    steps = [f"{span:.0f} s, {end[1]:.1f} GB" for span, end in zip(spans, ends, strict=True)]
    silence = np.diff([0.0, *(entry[0] for entry in log)]).max()
    verdict = f"{found.cost_per_h:,.0f}", "yes" if found.safe else "NO", f"{found.gap:.2%}"
    row = [*verdict, str(flows), *steps, f"{took:.0f} s", f"{silence:.1f} s"]
    print(buses, case, settings, *row, sep=" | ", file=sys.stderr, flush=True)
    return row


def growth(*sizes: str) -> None:
    rows = [(buses, *command(buses, "exact", *_SIZES[buses], "")) for buses in sizes or _SIZES]
    show("The case exact", ("buses", *_HEADER), rows)


def features(*names: str) -> None:
    rows = [(name, *command("2000", *_FEATURES[name])) for name in names or _FEATURES]
    show("ACTIVSg2000", ("with", *_HEADER), rows)


def _audited(root: Path, *arguments: object) -> list:
    environment = os.environ | {"PYTHONPATH": str(root), "JAX_PLATFORMS": "cpu"}
    words = [sys.executable, "-c", _AUDITOR, *map(str, arguments)]
    return json.loads(subprocess.check_output(words, cwd=root, env=environment))


def audit() -> None:
    """A safe day has no failures to compare, so one hour that sits on its limit is added."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        study, table = write_study("2000", Path(name) / "study"), Path(name) / "schedule.csv"
        roots = _ROOT, extract_release(Path(name) / "old", _RELEASE)
        for case, hours in (("exact-nominal", 1), ("exact", 24)):
            loaded = jaxdrsc.load_study(study, {"schedule.hours": hours})
            jaxdrsc.schedule(loaded, case, gap=0.005).to_frame().to_csv(table, index=False)
            ours, theirs = (_audited(root, study, table, hours) for root in roots)
            for label, (took, worst, proven, rates) in (("now", ours), (_RELEASE, theirs)):
                apart = np.abs(np.subtract(rates, theirs[3])).max()
                figures = f"{max(rates):.3%}", f"{apart:.3%}", f"{worst:.3%}", f"{proven:.5f}"
                rows.append(
                    (case, hours, label, f"{took:.1f} s", f"{took / ours[0]:.0f}", *figures)
                )
                print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ("schedule", "hours", "by", "time", "ratio", "worst hour", "rates differ by")
    show("The audit of ACTIVSg2000", (*header, "worst distribution", "proven index"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, features, audit)}
    for asked in sys.argv[1:] or parts:
        part, *chosen = asked.split("=")
        parts[part](*chosen)
