"""What many tangents cost beside a solve, and many comparisons of t beside a smooth f."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fracjax
from benchmarks._measure import in_fresh_process, side_by_side
from benchmarks._problems import SEQIR
from benchmarks._script import Run, duration, error_text, run_script, table, verdict

COUNT, MOST_SOLVES, MOST_COMPILING = 40, 15, 1.5


def _seqir(t: Any, y: Any, x: Any) -> Any:
    """Transmission follows a smooth curve with 28 coefficients."""
    bumps = jnp.exp(-(((t - np.linspace(0, 120, COUNT - 12)) / 8) ** 2))
    return jnp.stack(SEQIR.rates(t, y, (x[0] + bumps @ x[12:], *x[1:12]), jnp))


def _age_groups(t: Any, y: Any, x: Any) -> Any:
    """SIR in five groups: 25 contact rates, and recovery, waning and imports for each."""
    S, I, R = y.reshape(3, 5)  # noqa: E741
    recovery, waning, imports = x[25:].reshape(3, 5)
    infection = S * (x[:25].reshape(5, 5) @ I + imports)
    return jnp.concatenate(
        [waning * R - infection, infection - recovery * I, recovery * I - waning * R]
    )


_MODELS = {
    "SEQIR, 6 states": (_seqir, SEQIR.y0, np.r_[SEQIR.parameters, np.full(COUNT - 12, 0.02)]),
    "SIR in five groups, 15 states": (
        _age_groups,
        np.repeat([0.199, 0.001, 0], 5),
        np.r_[np.linspace(0.2, 0.8, 25), np.repeat([0.2, 0.01, 1e-5], 5)],
    ),
}


def _tangents_row(run: Run, title: str, order: float) -> list[str]:
    f, y0, x = _MODELS[title]

    def solved(x: Any) -> Any:
        return fracjax.solve(f, y0, SEQIR.ts, fracjax.Caputo(order), x).ys

    solve, jacobian = jax.jit(solved), jax.jit(jax.jacfwd(solved))
    along = (solve(x * (1 + 1e-4)) - solve(x * (1 - 1e-4))) / 2e-4
    error = abs(jacobian(x) @ x - along).max() / abs(along).max()
    calls = [lambda call=call: np.asarray(call(x)) for call in (solve, jacobian)]
    one, many = side_by_side(calls, run.rounds(15))
    met = verdict(many <= MOST_SOLVES * one) if order == 1 else ""
    times = [duration(one), duration(many), f"{many / one:.1f}"]
    return [title, f"{order:g}", *times, met, error_text(error)]


def tangents(run: Run) -> str:
    cases = [(title, order) for order in (1.0, 0.85) for title in _MODELS]
    rows = [_tangents_row(run, *case) for case in cases[: 1 if run.quick else None]]
    header = ["Model", "Order", "A solve", f"`jacfwd` in {COUNT}", "Solves"]
    return table([*header, f"At most {MOST_SOLVES}", "Against differences"], rows)


def first_call(steps: bool, gradient: bool) -> float:
    """The CPU seconds of SEQIR's first call, with a transmission rate that has 40 changes."""
    days = np.linspace(2.5, 117.5, COUNT)

    def f(t: Any, y: Any, changes: Any) -> Any:
        beta = SEQIR.parameters[0]
        if steps:
            for day, change in zip(days, changes, strict=True):
                beta += jnp.where(t > day, change, 0)
        else:
            beta += changes.sum() * t / 120
        return jnp.stack(SEQIR.rates(t, y, (beta, *SEQIR.parameters[1:]), jnp))

    def total(changes: Any) -> Any:
        return fracjax.solve(f, SEQIR.y0, SEQIR.ts, fracjax.Caputo(0.85), changes).ys.sum()

    call: Callable[[Any], Any] = jax.jit(jax.grad(total) if gradient else total)
    start = time.process_time()
    if not np.isfinite(call(np.full(COUNT, 1e-3))).all():
        raise RuntimeError("The solve failed.")
    return time.process_time() - start


def breaks(run: Run) -> str:
    rows = []
    for title, gradient in (("A solve", False), ("Its gradient", True))[: 1 if run.quick else 2]:
        turns = [
            [in_fresh_process(first_call, steps, gradient) for steps in (False, True)]
            for _ in range(run.rounds(3))
        ]
        smooth, stepped = map(statistics.median, zip(*turns, strict=True))
        met = verdict(stepped <= MOST_COMPILING * smooth)
        rows.append([title, duration(smooth), duration(stepped), f"{stepped / smooth:.2f}", met])
    header = ["First call, CPU time", "Smooth", f"{COUNT} comparisons of t", "Ratio"]
    return table([*header, f"At most {MOST_COMPILING}"], rows)


if __name__ == "__main__":
    run_script("jacobians", __doc__, {"tangents": tangents, "breaks": breaks})
