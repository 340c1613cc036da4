"""Batches on a GPU: launches and waits as compiled, and times beside the CPU and diffrax.

The launches need JAX's CUDA plugin, and no GPU. The times are of SEQIR at order 0.85, with 120
outputs; diffrax solves it at order 1. A difference is the largest from the CPU's answer in 512
members, relative to that answer's largest entry. Without a GPU only the CPU is timed.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import fracjax
from benchmarks import _solvers as solvers
from benchmarks._launches import Program, gpu_to_compile_for
from benchmarks._measure import installed, side_by_side
from benchmarks._problems import BETA_RANGE, ORDINARY, SEQIR
from benchmarks._script import Run, duration, error_text, run_script, table, verdict
from fracjax._batch.tile import PANEL

_RTOL, _PEER_RTOL = 2e-7, 1e-7
_SIZES, _CHECKED = (4096, 65_536, 1_048_576), 512
# A CPU would take minutes over the gradient of more members than this.
_MOST_ON_CPU = 65_536
_MOST_LAUNCHES, _MOST_WAITS = 3000, 150
# See `_UNCHECKED_TURNS` in fracjax/_batch/step.py.
_UNCHECKED_TURNS = 2
_F = solvers.on_jax(SEQIR.rates)


def _sir(t: Any, y: Any, beta: Any) -> Any:
    return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - 0.45 * y[1], 0.45 * y[1]]


def _outbreaks(betas: Any) -> Any:
    return fracjax.solve_batch(_sir, [762.0, 1, 0], np.arange(15.0), fracjax.Caputo(0.9), betas)


def launches(run: Run) -> str:
    if (device := gpu_to_compile_for()) is None:
        return "Not counted: install the extra `cuda`, which needs no GPU for this."
    betas = np.linspace(1.2, 2.2, 8192)
    with jax.default_device(jax.devices("cpu")[0]):
        stats = _outbreaks(betas).stats
    shared = np.asarray(stats["rejected_steps"]) == 0
    steps, turns = (
        np.asarray(stats[name])[shared].max() for name in ("steps", "newton_iterations")
    )
    program = Program(lambda betas: _outbreaks(betas).ys, betas, device)

    def passes(loop: str, depth: int) -> float:
        if "/tiles/" not in loop:
            return steps
        if "/panels/" in loop:
            return np.mean(np.maximum(np.arange(steps) - 1, 0) // PANEL)
        return (1, steps, max(turns / steps - _UNCHECKED_TURNS, 0))[depth]

    alone = program.one_pass(program.loop("tiles"), passes, depth=1)
    whole = program.one_pass(program.loop("meshes"), passes)
    rows = [
        [name, f"{count.launches:,.0f}", verdict(count.launches <= _MOST_LAUNCHES)]
        + [f"{count.waits:,.0f}", verdict(count.waits <= _MOST_WAITS)]
        for name, count in (("Outside `jit`", alone), ("Under `jit`, with its weights", whole))
    ]
    header = ["For each mesh", "Launches", f"At most {_MOST_LAUNCHES:,}", "Waits"]
    return (
        f"{table([*header, f'At most {_MOST_WAITS}'], rows)}\n\n{betas.size:,} members of SIR, "
        f"compiled for {device.device_kind} with no command buffers. The counts of passes are the "
        f"CPU's for its hardest members: {steps} steps and {turns} turns of Newton's iteration."
    )


def _solve(beta: Any) -> Any:
    solver = fracjax.solve_batch if np.ndim(beta) else fracjax.solve
    args = (beta, *SEQIR.parameters[1:])
    return solver(_F, SEQIR.y0, SEQIR.ts, fracjax.Caputo(SEQIR.order), args, rtol=_RTOL).ys


def _gradient(solve: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return jax.jit(jax.grad(lambda beta: solvers.loss(solve(beta))))


def _on(platform: str | None, function: Callable[[Any], Any], beta: Any) -> Any:
    """With no platform, wherever fracjax chooses."""
    with jax.default_device(platform and jax.devices(platform)[0]):
        return jax.block_until_ready(function(beta))


def _sample(call: Callable[[], Any], size: int) -> np.ndarray | None:
    """Some members' results; None if the GPU's memory is too small."""
    try:
        found = call()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return None
    return np.asarray(found[:: size // _CHECKED] if size > _CHECKED else found)


def _rows(beta: Any, gradient: bool, run: Run) -> list[list[str]]:
    size, wrap = np.size(beta), _gradient if gradient else lambda solve: solve
    ours, has_gpu = wrap(_solve), jax.default_backend() == "gpu"
    few = beta[:: size // _CHECKED] if size > _CHECKED else beta
    ways = {"fracjax, CPU": ("cpu", ours)} if size <= _MOST_ON_CPU or not gradient else {}
    ways |= {"fracjax, GPU": ("gpu", ours)} if has_gpu else {}
    if size > 1 and installed("diffrax"):
        peer = wrap(solvers.diffrax_of_beta(ORDINARY, _PEER_RTOL))
        ways[f"diffrax, {'GPU' if has_gpu else 'CPU'}"] = (jax.default_backend(), peer)
    calls = {name: functools.partial(_on, *way, beta) for name, way in ways.items()}
    checks = [functools.partial(_on, "cpu", ours, few)] * ("fracjax, CPU" not in calls)
    # Compile side by side, unless that would hold several results of the largest size at once.
    with ThreadPoolExecutor(4 if size <= _MOST_ON_CPU else 1) as pool:
        expected = pool.map(lambda check: np.asarray(check()), checks)
        samples = dict(
            zip(calls, pool.map(lambda c: _sample(c, size), calls.values()), strict=True)
        )
        expected = next(expected, samples.get("fracjax, CPU"))
    fitting = {name: call for name, call in calls.items() if samples[name] is not None}
    rounds = run.rounds(3 if size <= _MOST_ON_CPU else 1)
    times = dict(zip(fitting, side_by_side(list(fitting.values()), rounds), strict=True))

    def cells(name: str) -> list[str]:
        if name not in times:
            return ["out of memory", ""]
        error = abs(samples[name] - expected).max() / abs(expected).max()
        compared = name == "fracjax, GPU"
        return [duration(times[name]), error_text(error) * compared]

    return [[f"{size:,}", name, *cells(name)] for name in calls]


def _section(gradient: bool) -> Callable[[Run], str]:
    def section(run: Run) -> str:
        sizes = _SIZES if jax.default_backend() == "gpu" else _SIZES[:1]
        betas = [np.linspace(*BETA_RANGE, size) for size in ((4,) if run.quick else sizes)]
        betas = betas if run.quick else [BETA_RANGE[0], *betas]
        rows = [row for beta in betas for row in _rows(beta, gradient, run)]
        return table(["Members", "Solver", "Time", "From the CPU's"], rows)

    return section


SECTIONS = {"launches": launches, "batch": _section(False), "gradient": _section(True)}

if __name__ == "__main__":
    run_script("gpu", __doc__, SECTIONS)
