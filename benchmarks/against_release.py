"""Taylor moments on a 2,000-bus network, by this source and by the first release in turn."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.large_systems import write_case2000
from benchmarks.measure import error, show

_RELEASE, _ROOT = "c0ba110", Path(__file__).resolve().parent.parent
# The same lines drive both. Each line of input asks for the moments once more.
_WORKER = """
import json, pathlib, sys, time, jaxdrsc
from jaxdrsc.surrogate.fitting import fit_surrogate
from jaxdrsc.uncertainty.propagation import propagate
assert pathlib.Path(jaxdrsc.__file__).resolve().parent.parent == pathlib.Path.cwd().resolve()
study = jaxdrsc.load_study(sys.argv[1])
for _ in sys.stdin:
    began = time.perf_counter()
    found = propagate(fit_surrogate(study), "taylor")
    seconds = time.perf_counter() - began
    print(json.dumps([seconds, found.mean.tolist(), found.factor.tolist()]), flush=True)
"""


def extract_release(folder: Path, commit: str = _RELEASE) -> Path:
    archive = subprocess.check_output(["git", "archive", commit, "jaxdrsc"], cwd=_ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def start(root: Path, study: Path) -> subprocess.Popen:
    return subprocess.Popen(
        [sys.executable, "-c", _WORKER, str(study)],
        cwd=root,
        env=os.environ | {"PYTHONPATH": str(root), "JAX_PLATFORMS": "cpu"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(worker: subprocess.Popen) -> list:
    print(file=worker.stdin, flush=True)
    if not (answer := worker.stdout.readline()):
        raise RuntimeError("a worker ended without an answer; its error is above")
    return json.loads(answer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="its source; by default taken from git")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        study = write_case2000(Path(name) / "study")
        release = given.release.resolve() if given.release else extract_release(Path(name) / "old")
        with start(_ROOT, study) as ours, start(release, study) as theirs:
            first, *turns = [(ask(ours), ask(theirs)) for _ in range(1 + given.rounds)]
    cold = [answer[0] for answer in first]
    warm = [median(turn[side][0] for turn in turns) for side in (0, 1)]
    rows = [
        (label, f"{new:.1f} s", f"{old:.1f} s", f"{old / new:.1f}")
        for label, (new, old) in {"fit, compilation and moments": cold, "moments": warm}.items()
    ]
    show("Taylor moments on case2000_goc", ("", "jaxdrsc", "the first release", "ratio"), rows)
    mean, factor = (error(first[0][part], np.array(first[1][part])) for part in (1, 2))
    print(f"\nThe mean differs by {mean}, and the factor by {factor}.")


if __name__ == "__main__":
    main()
