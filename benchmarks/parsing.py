"""Time and memory of reading each kind of input at a usual size and at ten times that."""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from benchmarks.measure import show
from jaxdrsc.inputs import profiles
from jaxdrsc.inputs.network_files import read_network
from jaxdrsc.inputs.psse.dyr import with_dynamics
from jaxdrsc.inputs.tables import read_table
from jaxdrsc.study.network import Generator
from tests.support.grid_files import as_matpower, as_raw, random_grid

Reader = Callable[[], Any]


def network(folder: Path, name: str, buses: int) -> Reader:
    grid = random_grid(0, buses)
    (folder / name).write_text(as_raw(grid, 35) if name.endswith("raw") else as_matpower(grid))
    return lambda: read_network(name, folder, [])


def dynamics(folder: Path, name: str, machines: int) -> Reader:
    values = "7 0.03 0.7 0.05 4.5 0 1.8 1.7\n0.3 0.5 0.22 0.15 0.1 0.4"
    text = "".join(f"{bus} 'GENROU' 1 {values} /\n" for bus in range(1, machines + 1))
    generators = [Generator(bus, "1", 80, 100, 0, 50, 120) for bus in range(1, machines + 1)]
    return lambda: with_dynamics(generators, name, text, [])


def demand(folder: Path, name: str, rows: int) -> Reader:
    stamps = (datetime(2030, 1, 1) + timedelta(minutes=5 * row) for row in range(rows))
    lines = [f"{stamp:%d %b %Y %H:%M};{300 + stamp.hour},5" for stamp in stamps]
    (folder / name).write_text("\n".join(["hour;demand_mw", *lines]))
    return lambda: profiles.parse_profiles(
        read_table(folder / name, profiles.REQUIRED, []), [], False, []
    )


def seconds(work: Reader) -> float:
    """The least of three runs."""
    runs = []
    for _ in range(3):
        began = time.perf_counter()
        work()
        runs.append(time.perf_counter() - began)
    return min(runs)


def peak_mb(work: Reader) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    inputs = (
        (network, "grid.raw", 2000, "buses"),
        (network, "grid.m", 2000, "buses"),
        (dynamics, "grid.dyr", 1000, "machines"),
        (demand, "profiles.csv", 8760, "rows"),
    )
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for prepare, name, size, what in inputs:
            readers = (prepare(Path(folder), name, count) for count in (size, 10 * size))
            (fast, small), (slow, large) = ((seconds(work), peak_mb(work)) for work in readers)
            times = f"{fast:.2f} → {slow:.2f} s", f"{slow / fast:.1f}×"
            memory = f"{small:.1f} → {large:.1f} MB", f"{large / small:.1f}×"
            rows.append([name, f"{size:,} → {10 * size:,} {what}", *times, *memory])
    show("Reading at ten times the size", ["file", "size", "time", "", "memory", ""], rows)
    command = [sys.executable, "-m", "jaxdrsc", "check", "ieee118"]
    print(f"\n`jaxdrsc check ieee118`: {seconds(lambda: subprocess.check_output(command)):.2f} s")


if __name__ == "__main__":
    main()
