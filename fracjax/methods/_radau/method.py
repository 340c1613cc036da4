"""The `Radau` method: from a problem to the loop over steps, and back."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._jax.loop import run_loop
from fracjax._numerics.rates import Rates, trace_flat
from fracjax._numerics.status import Status
from fracjax.methods._base import Method, Outcome, Problem, Settings
from fracjax.methods._radau.attempt import Attempt
from fracjax.methods._radau.march import WINDOW, Task, march
from fracjax.methods._radau.program import RadauLoop, prepare
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import Equation, State, defect, on_branch
from fracjax.methods._radau.tableau import stage_count
from fracjax.methods._radau.timeline import Timeline, entry, slack

# The least `log_range` with switches, which can fall just before an output.
_SWITCHED_RANGE = 16


class Radau(Method):
    """The default: adaptive Radau collocation, with the memory held in exponential modes.

    It takes every operator and stiff systems, and its work grows linearly with the span.

    Attributes:
        max_step: The longest step. Set it below the width of a smooth pulse, which has no switch
            to find.
        resolution: The shortest step that must be possible, as a fraction of the span. By
            default about 1e-9 of the shortest wait for an output; finer costs more modes.
        bandwidth: If f[i] depends only on y[j] with |i − j| ≤ bandwidth, the work is linear in
            the number of states.
    """

    max_step: float | None = eqx.field(static=True, default=None)
    resolution: float | None = eqx.field(static=True, default=None)
    bandwidth: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.max_step is not None and not self.max_step > 0:
            raise ValueError(f"Radau: `max_step` must be positive, got {self.max_step}.")
        if self.resolution is not None and not 1e-60 <= self.resolution < 1:
            raise ValueError(f"Radau: `resolution` must be in [1e-60, 1), got {self.resolution}.")
        if self.bandwidth is not None and (
            not isinstance(self.bandwidth, int) or self.bandwidth < 0
        ):
            raise ValueError(f"Radau: `bandwidth` must be a whole number, got {self.bandwidth!r}.")

    def run(self, problem: Problem, settings: Settings) -> Outcome:
        return run_radau(self, problem, settings)

    def evaluate(self, problem: Problem, settings: Settings, data: Any, ts: Array) -> Array:
        # Solving again costs little, and is as accurate just after t0 as at an output time.
        both = eqx.tree_at(lambda p: p.ts, problem, jnp.concatenate([ts, problem.ts]))
        return self.run(both, settings._replace(in_order=False)).ys[: ts.size]

    def residual(self, problem: Problem, settings: Settings, data: Any, ts: Array) -> Array:
        def read(before: State, tried: Attempt, ts: Array) -> Array:
            equation = on_branch(task.equation, before, tried.solved.hold)
            return defect(equation, before, tried.solved.step, tried.polynomial, ts)

        both, restore = in_order(jnp.concatenate([ts, problem.ts]), False)
        task = task_of(self, problem, both)
        rules = rules_of(self, settings, ts.dtype, bool(task.equation.f.switches))
        # At t0 the equation holds by definition, and the rows keep their initial zeros.
        task = prepare(lax.stop_gradient(task), rules)
        rows, _ = march(task, rules, read)
        return rows[: both.size][restore][: ts.size]


def rules_of(method: Radau, settings: Settings, dtype: np.dtype, switches: bool = False) -> Rules:
    # Loose tolerances still meet fast transients, and their modes are widely spaced anyway.
    digits = max(-math.log(settings.rtol), 18 if stage_count(dtype) > 3 else 10)
    reach = digits + max(settings.log_range, _SWITCHED_RANGE * switches) + 3
    if method.resolution is not None:
        reach = max(reach, 4 - math.log(method.resolution))
    # Responses hold the square of the fastest rate.
    reach = min(reach, math.log(np.finfo(dtype).max) / 2 - 2)
    return Rules(settings, method.bandwidth, reach, cuts=switches)


def task_of(method: Radau, problem: Problem, ts: Array) -> Task:
    """The task of reaching the sorted times `ts`."""
    t0, dtype = problem.t0, problem.y0.dtype
    end = lax.stop_gradient(jnp.maximum(ts[-1], t0))
    timeline = Timeline.build(t0, end, problem.breaks)
    first = lax.stop_gradient(entry(timeline.edges, timeline.next_live[0]))
    f = problem.f if isinstance(problem.f, Rates) else trace_flat(problem.f, problem.y0)
    return Task(
        equation=Equation(f, problem.y0, problem.dy0, problem.operator, timeline, None),
        ts=jnp.concatenate([ts, jnp.full(WINDOW, jnp.inf, dtype)]),
        skipped=jnp.sum(ts <= first + slack(first), dtype=jnp.int32),
        max_step=jnp.asarray(method.max_step or jnp.inf, dtype),
        status=jnp.where(problem.is_valid(), jnp.int32(0), jnp.int32(Status.INVALID_INPUT)),
    )


def run_radau(
    method: Radau,
    problem: Problem,
    settings: Settings,
    recorded: int = 0,
    differentiable: bool = True,
) -> Outcome:
    """The outcome, whose `data` is the first `recorded` steps of the mesh."""
    ts, restore = in_order(problem.ts, settings.in_order)
    task = task_of(method, problem, ts)
    leaves, structure = jax.tree.flatten(task)
    rules = rules_of(method, settings, ts.dtype, bool(task.equation.f.switches))._replace(
        recorded=recorded
    )
    loop = RadauLoop(structure, rules)
    rows, summary = run_loop(loop, leaves) if differentiable else loop.forward(leaves, ())
    at_start = jnp.arange(ts.size)[:, None] < task.skipped
    ys = jnp.where(at_start, problem.y0, rows[: ts.size])
    stats = stats_of(summary.accepted, summary.rejected, summary.iterations, ts.dtype)
    return Outcome(
        ys[restore], summary.status, summary.t_reached, stats | summary.events, summary.mesh
    )


def in_order(ts: Array, already: bool) -> tuple[Array, Array | slice]:
    """The times in order, and the index that takes their rows back."""
    if already:
        return ts, slice(None)
    order = jnp.argsort(ts)
    return ts[order], jnp.argsort(order)


def stats_of(
    accepted: Array, rejected: Array, iterations: Array, dtype: np.dtype
) -> dict[str, Array]:
    return {
        "steps": accepted,
        "rejected_steps": rejected,
        "newton_iterations": iterations,
        "f_evaluations": iterations * stage_count(dtype),
    }
