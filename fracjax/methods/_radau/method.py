"""The `Radau` method: from a problem to the loop over steps, and back."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._jax.loop import run_loop
from fracjax._numerics.arrays import as_count
from fracjax._numerics.rates import Rates, trace_flat, with_switches
from fracjax._numerics.status import Status
from fracjax._operators.symbols import Operator
from fracjax.methods._base import Method, Outcome, Problem, Settings
from fracjax.methods._radau.attempt import Attempt
from fracjax.methods._radau.march import WINDOW, Task, march, parted
from fracjax.methods._radau.program import RadauLoop, prepare
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import Equation, State, defect, on_branch, on_piece
from fracjax.methods._radau.tableau import stage_count
from fracjax.methods._radau.timeline import Timeline, entry, slack

# The least `log_range` with switches, which can fall just before an output.
_SWITCHED_RANGE = 16
# Modes reach far enough for a fractal dimension as low as this.
_LEAST_DIMENSION = 0.4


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
        past_steps: How many steps the longest lag may reach back over.
    """

    max_step: float | None = eqx.field(static=True, default=None)
    resolution: float | None = eqx.field(static=True, default=None)
    bandwidth: int | None = eqx.field(static=True, default=None)
    past_steps: int = eqx.field(static=True, default=2048)

    def __check_init__(self) -> None:
        as_count(self.past_steps, "past_steps", 16, 2**24)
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
        both = _read_again(problem, ts)
        return self.run(both, settings._replace(in_order=False)).ys[: ts.size]

    def residual(self, problem: Problem, settings: Settings, data: Any, ts: Array) -> Array:
        def read(before: State, tried: Attempt, ts: Array) -> Array:
            equation = on_piece(task.equation, tried.solved.step.segment)
            equation = on_branch(equation, before, tried.solved.hold, tried.solved.place)
            return defect(equation, before, tried.solved.step, tried.seen, ts)

        problem = _read_again(problem, ts)
        both, restore = in_order(problem.ts, False)
        task, rules = _task_of(self, problem, settings, both)
        # At t0 the equation holds by definition, and the rows keep their initial zeros.
        task = prepare(lax.stop_gradient(task), rules)
        rows, _ = parted(task, march(task, rules, read)[0])
        return rows[: both.size][restore][: ts.size]


def _read_again(problem: Problem, ts: Array) -> Problem:
    """With these outputs before its own, and no stop, which a new mesh could put too early."""
    events = problem.events and problem.events.without_stops()
    return dataclasses.replace(problem, ts=jnp.concatenate([ts, problem.ts]), events=events)


def rules_of(
    method: Radau, settings: Settings, dtype: np.dtype, switches: bool = False, least: float = 0
) -> Rules:
    """`least` is a reach that the equation needs for reasons of its own."""
    # Loose tolerances still meet fast transients, and their modes are widely spaced anyway.
    digits = max(-math.log(settings.rtol), 18 if stage_count(dtype) > 3 else 10)
    reach = max(digits + max(settings.log_range, _SWITCHED_RANGE * switches) + 3, least)
    if method.resolution is not None:
        reach = max(reach, 4 - math.log(method.resolution))
    # Responses hold the square of the fastest rate.
    reach = min(reach, math.log(np.finfo(dtype).max) / 2 - 2)
    past_steps = 1 << (method.past_steps - 1).bit_length()
    return Rules(
        settings,
        method.bandwidth,
        reach,
        past_steps=past_steps,
        refined=method.resolution is not None,
    )


def _softening_depth(operator: Operator, dimension: Any, settings: Settings) -> Any:
    """ln(span / ε), for an ε within which a fractal dimension's pole can be rounded off."""
    # The error is at most ε^b. Where y jumps with f, the product of f and the pole stays bounded,
    # and the power is the lesser of 2b and 1.
    power = dimension if operator.jump() is None else dimension + 0.5 - abs(dimension - 0.5)
    return settings.log_range + math.log(10 / settings.rtol) / power


def _task_of(method: Radau, problem: Problem, settings: Settings, ts: Array) -> tuple[Task, Rules]:
    """The task of reaching the sorted times `ts`."""
    t0, dtype, operator, events = problem.t0, problem.y0.dtype, problem.operator, problem.events
    end = lax.stop_gradient(jnp.maximum(ts[-1], t0))
    f = problem.f
    f = f if isinstance(f, Rates) else with_switches(trace_flat(f, problem.y0), problem.y0)
    timeline = Timeline.build(t0, end, problem.breaks, f.pieces.times.size if f.pieces else 0)
    first = lax.stop_gradient(entry(timeline.edges, timeline.next_live[0]))
    status = jnp.where(problem.is_valid(), jnp.int32(0), jnp.int32(Status.INVALID_INPUT))
    if events is not None:
        # A time may be infinite, and the probe moves each in proportion to its size.
        far = lax.stop_gradient(1 + 2 * (abs(t0) + abs(end)))
        finite = (jnp.where(jnp.isinf(x), jnp.sign(x) * far, x) for x in events.times)
        events = dataclasses.replace(events, times=tuple(finite))
    cuts = bool(f.switches) or events is not None or problem.lags is not None
    softening, dimension = None, operator.fractal_dimension()
    least = 0 if dimension is None else _softening_depth(operator, _LEAST_DIMENSION, settings) + 6
    rules = rules_of(method, settings, dtype, cuts or f.pieces is not None, least)
    if dimension is not None:
        depth = _softening_depth(operator, lax.stop_gradient(jnp.min(dimension)), settings)
        softening = lax.stop_gradient(timeline.span * jnp.exp(-depth))
        unresolved = (status == 0) & (depth > rules.reach - 5)
        status = jnp.where(unresolved, jnp.int32(Status.STEP_TOO_SMALL), status)
    # Poles and survivals multiply the memory, which only a step that can be cut keeps on the tape.
    cuts |= bool(problem.dwells and problem.dwells.stays.thinned)
    rules = rules._replace(cuts=cuts or jax.eval_shape(type(operator).poles, operator) is not None)
    task = Task(
        equation=Equation(
            f,
            problem.y0,
            problem.dy0,
            operator,
            timeline,
            problem.higher,
            events,
            problem.lags,
            softening,
            problem.dwells,
            None,
        ),
        ts=jnp.concatenate([ts, jnp.full(WINDOW, jnp.inf, dtype)]),
        skipped=jnp.sum(ts <= first + slack(first), dtype=jnp.int32),
        max_step=jnp.asarray(method.max_step or jnp.inf, dtype),
        status=status,
    )
    return task, rules


def run_radau(
    method: Radau,
    problem: Problem,
    settings: Settings,
    recorded: int = 0,
    differentiable: bool = True,
) -> Outcome:
    """The outcome, whose `data` is the first `recorded` steps of the mesh."""
    ts, restore = in_order(problem.ts, settings.in_order)
    task, rules = _task_of(method, problem, settings, ts)
    leaves, structure = jax.tree.flatten(task)
    loop = RadauLoop(structure, rules._replace(recorded=recorded))
    output, summary = run_loop(loop, leaves) if differentiable else loop.forward(leaves, ())
    rows, log = parted(task, output)
    at_start = jnp.arange(ts.size)[:, None] < task.skipped
    ys = jnp.where(at_start, problem.at_start, rows[: ts.size])
    stats = stats_of(summary.accepted, summary.rejected, summary.iterations, ts.dtype)
    stats |= with_breaks_crossed(summary.events, problem, summary.t_reached)
    fired = (
        () if log is None or not problem.events else jnp.split(log, problem.events.offsets[1:-1])
    )
    return Outcome(
        ys[restore],
        summary.status,
        summary.t_reached,
        stats,
        summary.mesh,
        tuple(fired),
    )


def breaks_crossed(problem: Problem, until: Array) -> Array | int:
    """At how many times f has passed a break of its own that the caller did not list."""
    if (pieces := getattr(problem.f, "pieces", None)) is None:
        return 0
    times, listed = pieces.times, problem.breaks[: -pieces.times.size]
    fresh = times - slack(times) > jnp.maximum(jnp.append(problem.t0, times[:-1]), problem.t0)
    fresh &= ~jnp.any(abs(times - listed[:, None]) <= slack(times), axis=0)
    return jnp.sum(fresh & (times < until), dtype=jnp.int32)


def with_breaks_crossed(counts: dict[str, Array], problem: Problem, until: Array) -> dict:
    if "crossings" not in counts:
        return counts
    return counts | {"crossings": counts["crossings"] + breaks_crossed(problem, until)}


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
