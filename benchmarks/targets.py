"""The solver's speed targets, on the SEQIR model over 120 days with daily outputs.

Times are medians of warm calls that take turns. An error is the largest over all outputs,
relative to each component's largest value. Unless a row fixes its setting, each solver gets the
loosest tolerance that keeps that error within 1e-8: the peers to one digit, and fracjax, which
compiles anew for each, to the digits 1, 2 and 3.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import fracjax
from benchmarks import _solvers as solvers
from benchmarks._fresh import first_call
from benchmarks._measure import (
    Call,
    Entry,
    in_fresh_process,
    installed,
    loosest,
    side_by_side,
    timed,
    warm_up,
)
from benchmarks._problems import ORDINARY, SEQIR, Problem, batch_of, largest_error, with_beta
from benchmarks._reference import over_beta, reference
from benchmarks._script import (
    OUT,
    Run,
    duration,
    error_text,
    figure,
    megabytes,
    run_script,
    table,
    verdict,
)

GOAL = 1e-8
MEMBERS = 4096
# Where the search for our tolerance starts, since each one tried is a compilation.
_GUESS = 2e-7
_FDEINT_SECONDS = 5.0


class Row(NamedTuple):
    name: str
    entry: Entry
    #: The least and the most that this row's time may be, as a multiple of the first row's.
    least: float | None = None
    most: float | None = None
    #: What the time is multiplied by, where the call does a share of the work.
    scale: float = 1.0


def _compare(rows: Sequence[Row], rounds: int) -> tuple[str, list[float]]:
    times = side_by_side([row.entry.call for row in rows], rounds)
    times = [seconds * row.scale for row, seconds in zip(rows, times, strict=True)]
    lines = []
    for (name, entry, least, most, _), seconds in zip(rows, times, strict=True):
        ratio, target = seconds / times[0], ""
        if least is not None:
            target = f"at least {least:g}: {verdict(ratio >= least)}"
        if most is not None:
            target = f"at most {most:g}: {verdict(ratio <= most)}"
        error = error_text(entry.error)
        lines.append([name, entry.setting, error, duration(seconds), figure(ratio), target])
    header = ["Call", "Setting", "Error", "Time", "Against the first row", "Target"]
    return table(header, lines), times


def _tuned(
    at: Callable[[float], Call],
    expected: np.ndarray,
    run: Run,
    guess: float = _GUESS,
    digits: Sequence[int] = (3, 2, 1),
) -> tuple[float, Entry]:
    if run.quick:
        return guess, _fixed(f"rtol {guess:.0e}", at(guess), expected)
    return loosest(at, lambda ys: largest_error(ys, expected), GOAL, guess, digits)


def _tuned_peer(at: Callable[[float], Call], expected: np.ndarray, run: Run) -> Entry:
    return _tuned(at, expected, run, GOAL, range(9, 0, -1))[1]


def _fixed(setting: str, call: Call, expected: np.ndarray) -> Entry:
    return Entry(setting, call, largest_error(call(), expected))


@functools.cache
def _our_solve(problem: Problem, run: Run) -> tuple[float, Entry]:
    return _tuned(functools.partial(solvers.ours, problem), reference(problem), run)


def single(run: Run) -> str:
    rows = [Row("fracjax `solve`, order 0.85", _our_solve(SEQIR, run)[1])]
    if not installed("pycaputo"):
        return _compare(rows, run.rounds(7))[0]
    steps = 120 if run.quick else 1920
    call = solvers.pycaputo(SEQIR, steps, 1.5)
    entry = _fixed(f"{steps:,} steps, grading 1.5", call, reference(SEQIR))
    text, _ = _compare([*rows, Row("pycaputo PECE", entry, least=500)], run.rounds(7))
    last = abs(call() - reference(SEQIR))[-1].max()
    return f"{text}\n\nPECE's absolute error on the last day is {error_text(last)}."


def ordinary(run: Run) -> str:
    def peer(solver: Callable[..., Call]) -> Entry:
        return _tuned_peer(functools.partial(solver, ORDINARY), reference(ORDINARY), run)

    rows = [
        Row("fracjax `solve`, order 1", _our_solve(ORDINARY, run)[1]),
        Row("scipy `solve_ivp`, LSODA", peer(solvers.solve_ivp), least=5),
        Row("scipy `odeint`", peer(solvers.odeint), least=2),
    ]
    if installed("diffrax"):
        rows.append(Row("diffrax Tsit5 under `jit`", peer(solvers.diffrax)))
    return _compare(rows, run.rounds(15))[0]


def dispatched_inline() -> str:
    """For a new process, since JAX reads this setting once."""
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    run = Run(quick=False, out=OUT)
    return f"{single(run)}\n\n{ordinary(run)}"


def inline(run: Run) -> str:
    tables = "Left out of a quick run." if run.quick else in_fresh_process(dispatched_inline)
    return f"The single solves again, with `jax_cpu_enable_async_dispatch` off.\n\n{tables}"


def _reference_gradient() -> np.ndarray:
    """In β and the order, by central differences of the reference: good to about 1e-9."""
    x, width = np.array([*SEQIR.parameters, SEQIR.order]), 1e-5

    def at(x: np.ndarray) -> float:
        return solvers.loss(reference(SEQIR.but(parameters=tuple(x[:-1]), order=x[-1]), 10))

    steps = width * np.eye(x.size)[[0, -1]]
    return np.array([at(x + step) - at(x - step) for step in steps]) / (2 * width)


def _finest_fdeint(run: Run) -> tuple[int, Any]:
    """The most steps at which FDEint's value and gradient take 5 s or less, and that result."""
    best = None
    for per_day in [1] if run.quick else [8, 16, 24, 32, 40, 48, 64, 80, 96, 128, 192, 256]:
        result, seconds = timed(solvers.fdeint(SEQIR, 120 * per_day, gradient=True))
        if best is not None and seconds > _FDEINT_SECONDS:
            break
        best = (120 * per_day, result)
    assert best is not None
    return best


def gradient(run: Run) -> str:
    rtol, solve = _our_solve(SEQIR, run)
    exact = _reference_gradient()

    def entry(setting: str, call: Call, result: Any) -> Entry:
        ys, slopes = result
        gap = error_text(abs(slopes[[0, -1]] / exact - 1).max())
        return Entry(f"{setting}; gradient off by {gap}", call, largest_error(ys, reference(SEQIR)))

    call = solvers.our_gradient(rtol)
    name, ours = "fracjax value and gradient", entry(solve.setting, call, call())
    parts = [
        "The sum of squares of all outputs, and its reverse gradient in the 12 rates and the "
        "order. The gradient's error is the larger of those in β and in the order.",
        _compare([Row("fracjax `solve`", solve), Row(name, ours, most=6)], run.rounds(15))[0],
    ]
    if installed("FDEint"):
        steps, result = _finest_fdeint(run)
        theirs = entry(f"{steps:,} steps", solvers.fdeint(SEQIR, steps, gradient=True), result)
        parts += [
            "FDEint takes the most steps that fit in 5 s; fracjax keeps its tolerance for 1e-8.",
            _compare([Row(name, ours), Row("FDEint", theirs, least=500)], run.rounds(3))[0],
        ]
    return "\n\n".join(parts)


def operators(run: Run) -> str:
    others = {
        "AtanganaBaleanu(0.85)": fracjax.AtanganaBaleanu(0.85),
        "CaputoFabrizio(0.85)": fracjax.CaputoFabrizio(0.85),
        "Prabhakar(0.85, 0.8, 0.4, -0.1)": fracjax.Prabhakar(0.85, 0.8, 0.4, -0.1),
        "DistributedOrder(lambda a: 3 * a**2)": fracjax.DistributedOrder(lambda a: 3 * a**2),
        "MultiTerm([0.85, 0.3], [1, 0.5])": fracjax.MultiTerm([0.85, 0.3], [1, 0.5]),
    }
    names = list(others)[: 1 if run.quick else None]
    rtol, caputo = _our_solve(SEQIR, run)
    calls = [solvers.ours(SEQIR, tol, others[name]) for tol in (1e-12, rtol) for name in names]
    rows = [Row("`Caputo(0.85)`", caputo)]
    for name, expected in zip(names, warm_up(calls), strict=False):
        at = functools.partial(solvers.ours, SEQIR, operator=others[name])
        entry = _fixed(caputo.setting, at(rtol), expected)
        if entry.error > GOAL:
            entry = _tuned(at, expected, run, rtol)[1]
        rows.append(Row(f"`{name}`", entry, most=2))
    return (
        f"{_compare(rows, run.rounds(15))[0]}\n\nThe other operators get Caputo's tolerance, or a "
        "tighter one if they need it. Their errors are against fracjax itself at rtol 1e-12."
    )


def _product_rate(dtype: Any, run: Run) -> float:
    """Floating-point operations a second in a large matrix product."""
    size = 64 if run.quick else 1536
    matrix = jax.device_put(np.random.default_rng(0).random((size, size)).astype(dtype))
    product = jax.jit(jax.lax.dot)
    product(matrix, matrix).block_until_ready()
    (seconds,) = side_by_side([lambda: product(matrix, matrix).block_until_ready()], run.rounds(5))
    return 2 * size**3 / seconds


def _against_products(problem: Problem, rtol: float, seconds: float, run: Run) -> str:
    steps = np.asarray(fracjax.solve_batch(*solvers.posed(problem), rtol=rtol).stats["steps"])
    # Each step's 7 stages draw on the 7 stages of every earlier step, in each component.
    work = np.sum(7 * 7 * problem.y0.size * steps * (steps - 1.0))
    rate = _product_rate(np.float64, run)
    return (
        f"A member takes {duration(seconds / steps.size)} and {steps.mean():.0f} steps. This "
        f"device multiplies 64-bit matrices at {figure(rate / 1e9)} GFLOP/s. At that rate the "
        f"batch's memory products, {figure(work / 1e9)} GFLOP, would take {duration(work / rate)}: "
        f"the whole batch takes {figure(seconds * rate / work)} times that."
    )


@functools.cache
def _our_batch(run: Run) -> tuple[Problem, np.ndarray, float, Entry]:
    problem = batch_of(SEQIR, 64 if run.quick else MEMBERS)
    expected = over_beta(SEQIR)(problem.parameters[0])
    return problem, expected, *_tuned(functools.partial(solvers.our_batch, problem), expected, run)


def batch(run: Run) -> str:
    problem, _, rtol, entry = _our_batch(run)
    betas = problem.parameters[0]
    expected = over_beta(ORDINARY)(betas)
    rows = [Row(f"fracjax `solve_batch`, order 0.85, {betas.size:,} members", entry)]
    if installed("diffrax") and not run.quick:
        entry = _fixed("rtol 1e-07", solvers.diffrax(with_beta(ORDINARY, betas), 1e-7), expected)
        rows.append(Row("diffrax Tsit5 under `jit(vmap)`, order 1", entry, least=1))

    def loop(rtol: float) -> Call:
        calls = [solvers.solve_ivp(with_beta(ORDINARY, b), rtol) for b in betas[31::64].tolist()]
        return lambda: np.stack([call() for call in calls])

    name = "A loop of `solve_ivp`, LSODA, order 1: every 64th member, times 64"
    rows.append(Row(name, _tuned_peer(loop, expected[31::64], run), least=50, scale=64))
    text, times = _compare(rows, run.rounds(7))
    return f"{text}\n\n{_against_products(problem, rtol, times[0], run)}"


def precision(run: Run) -> str:
    def in_32_bit(name: str, call: Call, expected: np.ndarray) -> Row:
        entry = _fixed("default", jax.enable_x64(False)(call), expected)
        return Row(name, entry._replace(setting=f"default; 1e-4 {verdict(entry.error <= 1e-4)}"))

    low = in_32_bit("`solve`, 32-bit", solvers.ours(SEQIR, None), reference(SEQIR))
    pairs = [[Row("`solve`, 64-bit", _our_solve(SEQIR, run)[1]), low]]
    if not run.quick:
        problem, expected, _, entry = _our_batch(run)
        low = in_32_bit("`solve_batch`, 32-bit", solvers.our_batch(problem, None), expected)
        pairs.append([Row(f"`solve_batch`, 64-bit, {MEMBERS:,} members", entry), low])
    rate = figure(_product_rate(np.float32, run) / 1e9)
    tables = "\n\n".join(_compare(rows, run.rounds(7))[0] for rows in pairs)
    return f"{tables}\n\nThis device multiplies 32-bit matrices at {rate} GFLOP/s."


def startup(run: Run) -> str:
    cases: list[tuple[str, str, tuple]] = [
        ("fracjax `solve`", "fracjax", ("solve", GOAL)),
        ("fracjax value and gradient", "fracjax", ("gradient", GOAL)),
        (f"fracjax `solve_batch`, {MEMBERS:,} members", "fracjax", ("batch", MEMBERS)),
        ("diffrax Tsit5", "diffrax", ("diffrax", GOAL)),
        (f"diffrax Tsit5, {MEMBERS:,} members", "diffrax", ("diffrax batch", MEMBERS)),
        ("pycaputo PECE, 1,920 steps", "pycaputo", ("pycaputo", 1920, 1.5)),
        ("scipy `odeint`", "scipy", ("odeint", GOAL)),
    ]
    rows = []
    for name, module, arguments in cases[-1:] if run.quick else cases:
        if installed(module):
            set_up, first, memory = in_fresh_process(first_call, *arguments)
            target = f"5 s: {verdict(first <= 5)}" if arguments[0] == "solve" else ""
            rows.append([name, duration(set_up), duration(first), megabytes(memory), target])
    header = ["Call", "Imports past scipy", "First call, compiling", "Peak memory", "Target"]
    return f"One run each, in a new process with no compilation cache.\n\n{table(header, rows)}"


SECTIONS = {
    section.__name__: section
    for section in (single, ordinary, inline, gradient, operators, batch, precision, startup)
}

if __name__ == "__main__":
    run_script("targets", __doc__, SECTIONS)
