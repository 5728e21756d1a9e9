"""Whole commands on the ACTIVSg grids. To run only some, give growth=BUSES or features=NAME."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxdrsc
from benchmarks.activsg import HOURS, write_study
from benchmarks.measure import show

# Each step ends with the first line of progress that has these words.
_STEPS = {
    "solve": ": auditing",
    "audit": "the weak spots",
    "weak spots": "checking the AC",
    "AC check": "binding modes",
    "advice": "writing the report",
}
_WITHSTAND = "stability.index=withstand stability.limit=1 stability.converter=published"
# The case, the gap, the time limit and the settings.
_FEATURES = {
    "lines": ("exact", 0.01, 400, "schedule.line_limits=true"),
    "withstand": ("exact", 0.01, 400, _WITHSTAND),
    "outages": ("exact", 0.02, 500, "security.outages=all security.limit=1.5"),
}
_SIZES = {"200": (0.005, 120), "500": (0.005, 120), "2000": (0.005, 120), "10k": (0.01, 600)}
_VERDICT = ("cost per hour", "safe", "gap", "hours with an AC flow")
_HEADER = (*_VERDICT, *_STEPS, "report", "whole command", "longest silence")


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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, features)}
    for asked in sys.argv[1:] or parts:
        part, *chosen = asked.split("=")
        parts[part](*chosen)
