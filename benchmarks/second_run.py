"""`jaxdrsc run ieee39` with an empty cache folder, and again with what that run kept.

The peer is a second run with JAX's own cache of compilations.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.measure import show, timed

# An installed package has its bytecode, and JAX's own cache would replace the one measured here.
_UNSET = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR")


def run(cache: Path | str, out: Path, **more: str) -> float:
    """Seconds for the whole process."""
    environment = {name: value for name, value in os.environ.items() if name not in _UNSET}
    environment |= {"JAXDRSC_CACHE": str(cache), **more}
    command = [sys.executable, "-m", "jaxdrsc", "run", "ieee39", "--out", str(out)]
    return timed(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))[
        0
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds, turns = parser.parse_args().rounds, []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run("off", folder / "plain")  # so that no first run pays for a cold disk or a font list
        of_jax = {
            "JAX_COMPILATION_CACHE_DIR": str(folder / "jax"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        run("off", folder / "peer", **of_jax)
        for number in range(rounds):
            cache = folder / f"cache-{number}"
            ours = [run(cache, folder / turn) for turn in ("first", "second")]
            turns.append([*ours, run("off", folder / "peer", **of_jax)])
        kept = sum(path.stat().st_size for path in cache.iterdir())
        schedules = {path.read_bytes() for path in folder.glob("*/schedule.csv")}
    first, second, peer = map(median, zip(*turns, strict=True))
    row = (f"{first:.1f} s", f"{second:.1f} s", f"{second / first:.2f}", f"{kept / 1e6:.1f} MB")
    header = ("first run", "second run", "ratio", "cache", "with JAX's cache", "ratio")
    show("jaxdrsc run ieee39", header, [(*row, f"{peer:.1f} s", f"{second / peer:.2f}")])
    print(f"\nThe schedules {'are the same' if len(schedules) == 1 else 'DIFFER'} with no cache.")


if __name__ == "__main__":
    main()
