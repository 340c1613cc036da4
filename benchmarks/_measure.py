"""Clocks and gauges for a noisy machine."""

import importlib.util
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

#: A computation that returns only when its result is on the host.
Call = Callable[[], Any]

# Within a round, a short call is repeated for this many seconds.
_TURN = 0.05


class Entry(NamedTuple):
    """A call that has run once, so that it is compiled and its error is known."""

    setting: str
    call: Call
    error: float


def installed(module: str) -> bool:
    return importlib.util.find_spec(module) is not None


def timed(call: Call) -> tuple[Any, float]:
    start = time.perf_counter()
    result = call()
    return result, time.perf_counter() - start


def side_by_side(calls: Sequence[Call], rounds: int) -> list[float]:
    """Median seconds of warm calls. They take turns, so a slow spell falls on them all."""

    def turn(call: Call) -> float:
        times = [timed(call)[1]]
        while sum(times) < _TURN:
            times.append(timed(call)[1])
        return statistics.median(times)

    turns = [[turn(call) for call in calls] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def warm_up(calls: Sequence[Call]) -> list[Any]:
    """Each call's first result. Nothing is being timed, so two may compile at once."""
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda call: call(), calls))


def loosest(
    at: Callable[[float], Call],
    error_of: Callable[[Any], float],
    goal: float,
    guess: float,
    digits: Sequence[int],
) -> tuple[float, Entry]:
    """The loosest tolerance with one of these digits that meets the goal, walking from a guess."""
    tolerances = [float(f"{digit}e-{power}") for power in range(2, 14) for digit in digits]

    def entry(index: int) -> tuple[float, Entry]:
        rtol = tolerances[index]
        call = at(rtol)
        return rtol, Entry(f"rtol {rtol:.0e}", call, error_of(call()))

    index = tolerances.index(guess)
    best = entry(index)
    if best[1].error <= goal:
        while index > 0 and (looser := entry(index := index - 1))[1].error <= goal:
            best = looser
    while best[1].error > goal:
        if index + 1 == len(tolerances):
            raise RuntimeError(f"No tolerance gives an error of {goal:g}: {best[1].error:g} stays.")
        best = entry(index := index + 1)
    return best


def peak_memory() -> float:
    """The most bytes that this process has held."""
    status = Path("/proc/self/status")
    # On Linux, getrusage starts from the peak of the parent process.
    for line in status.read_text().splitlines() if status.exists() else []:
        if line.startswith("VmHWM"):
            return 1024 * int(line.split()[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, through JSON, from a new Python with no compilation cache."""
    module = sys.modules[function.__module__].__spec__
    assert module is not None, "Run benchmarks with python -m."
    code = (
        f"import json, sys; from {module.name} import {function.__name__} as function; "
        "print(json.dumps(function(*json.loads(sys.argv[1]))))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, json.dumps(arguments)],
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0", "JAX_ENABLE_X64": "1"},
        cwd=Path(__file__).parents[1],
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout.splitlines()[-1])
