"""Clocks, memory and tables for the benchmarks."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from statistics import median
from typing import Any

import jax
import numpy as np

from jaxdrsc.runtime.devices import use_device


def choose_device() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--device", default="cpu", help="cpu or gpu")
    use_device(parser.parse_args().device)
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, jax {jax.__version__}, float64")


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


def side_by_side(
    rivals: Mapping[str, Callable[[], Any]], rounds: int = 5
) -> dict[str, tuple[float, Any]]:
    """Median seconds and the result. Rivals take turns, after one call each that is not timed."""
    results, turns = in_turns(rivals, rounds)
    return {name: (median(turn[name] for turn in turns), results[name]) for name in rivals}


def in_turns(
    rivals: Mapping[str, Callable[[], Any]], rounds: int = 5
) -> tuple[dict[str, Any], list[dict[str, float]]]:
    """Each rival's result, and its seconds in each round."""
    results = {name: timed(work)[1] for name, work in rivals.items()}
    return results, [{name: _turn(work) for name, work in rivals.items()} for _ in range(rounds)]


def _turn(work: Callable[[], Any]) -> float:
    """Seconds a call, over a second or more: the last rival's threads spin for a while."""
    calls = [timed(work)[0]]
    while sum(calls) < 1:
        calls.append(timed(work)[0])
    return median(calls)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The function's result, and the peak memory in GB, with nothing compiled or loaded before."""
    module = sys.modules[function.__module__].__spec__
    assert module is not None
    script = (
        f"import json, sys; from {module.name} import {function.__name__} as f;"
        "from benchmarks.measure import peak_gb;"
        "print(json.dumps([f(*json.loads(sys.argv[1])), peak_gb()]))"
    )
    environment = os.environ | {"JAX_PLATFORMS": jax.config.jax_platforms or ""}
    output = subprocess.check_output(
        [sys.executable, "-c", script, json.dumps(arguments)], env=environment
    )
    return tuple(json.loads(output.splitlines()[-1]))


def peak_gb() -> float:
    """Linux's high-water mark. `getrusage` would include the parent's memory at the fork."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 2**20


def error(found: Any, exact: np.ndarray) -> str:
    """Relative to the largest entry."""
    return f"{np.abs(np.asarray(found) - exact).max() / np.abs(exact).max():.0e}"


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
