"""The loop over steps, forwards in time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._numerics.arrays import no_derivative
from fracjax._numerics.rates import Rates
from fracjax._numerics.status import Status
from fracjax.methods._radau import control
from fracjax.methods._radau.attempt import Attempt, attempt
from fracjax.methods._radau.control import select
from fracjax.methods._radau.error import Sizes
from fracjax.methods._radau.probe import Leaves, Probe, some_leaves
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import Equation, State, initial_state, interpolate, on_branch
from fracjax.methods._radau.timeline import Step, entry, slack
from fracjax.methods._radau.tracking import Tracking

#: Outputs are read off a step this many at a time.
WINDOW = 8


class Task(NamedTuple):
    """Every array that a solve reads."""

    equation: Equation
    #: The output times in order, then WINDOW infinities.
    ts: Array
    #: The count of outputs at t0, which need no step.
    skipped: Array
    max_step: Array
    #: Other than SUCCESS if the solve is not to start.
    status: Array


class Position(NamedTuple):
    state: State
    tracking: Tracking
    #: The index of the next output.
    output: Array
    #: The count of outputs before the first jump that was not located. None if f hides none.
    differentiable: Array | None


class Summary(NamedTuple):
    status: Array
    t_reached: Array
    accepted: Array
    rejected: Array
    iterations: Array
    #: Counts of what only some right-hand sides have.
    events: dict[str, Array]
    #: The first `Rules.recorded` steps; None if that is 0.
    mesh: Step | None


def window(values: Array, start: Array) -> Array:
    return lax.dynamic_slice_in_dim(values, start, WINDOW, allow_negative_indices=False)


def put(values: Array, rows: Array, start: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(values, rows, start, 0, allow_negative_indices=False)


def store(stack: Any, item: Any, index: Array) -> Any:
    return jax.tree.map(lambda rows, row: put(rows, row[None], index), stack, item)


def fetch(stack: Any, index: Array) -> Any:
    return jax.tree.map(lambda rows: entry(rows, index), stack)


def blank(item: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), item)


def blank_mesh(count: int, dtype: Any) -> Step | None:
    zeros = jnp.zeros(count, dtype)
    return Step(jnp.zeros(count, jnp.int32), zeros, zeros) if count else None


def start(task: Task, direction: Leaves, rules: Rules) -> Position:
    fixed = lax.stop_gradient(task)
    output = entry(fixed.ts, task.skipped)
    controller = control.open_segment(fixed.equation, jnp.int32(0), output, rules.settings.rtol)
    probe = Probe.start(fixed.equation, direction, rules.cuts) if direction else None
    tracking = Tracking.start(fixed.equation, controller, task.status, probe)
    differentiable = jnp.int32(task.ts.size) if task.equation.f.hides_jumps else None
    return Position(
        initial_state(task.equation, rules.cuts), tracking, task.skipped, differentiable
    )


def under_way(task: Task, position: Position) -> Array:
    tracking = position.tracking
    segments_left = tracking.controller.segment < task.equation.timeline.segments
    return segments_left & (tracking.status == int(Status.SUCCESS))


def _outputs_passed(task: Task, position: Position, tried: Attempt) -> Array:
    """The index of the next output after an attempt."""
    step, cut = tried.solved.step, tried.solved.cut
    opening, closing = on_branch(task.equation, position.state, None).timeline.bounds(step.segment)
    if cut is None or cut.lead is None:
        length, leeway = step.length, 1
    else:
        # A switch is found a few rounding errors early, and an output on it lies before it.
        length, leeway = cut.fraction * step.length, 4
    end = jnp.where(tried.closes, closing - opening, step.start + length)
    reach = jnp.where(tried.kept & (step.length > 0), end + leeway * slack(opening + end), -jnp.inf)

    def count(index: Array) -> Array:
        return index + jnp.sum(window(task.ts, index) - opening <= reach, dtype=jnp.int32)

    return lax.while_loop(
        lambda index: entry(task.ts, index) - opening <= reach, count, position.output
    )


def advance(
    task: Task, position: Position, direction: Leaves, rules: Rules
) -> tuple[Position, Attempt]:
    """The position after one attempt at a step."""
    fixed = lax.stop_gradient(task)
    equation, settings = fixed.equation, rules.settings
    tried = attempt(
        task.equation,
        position.state,
        position.tracking,
        entry(fixed.ts, position.output),
        fixed.max_step,
        direction,
        rules,
    )
    output = _outputs_passed(fixed, lax.stop_gradient(position), tried)
    tracking, segment = tried.tracking, tried.solved.step.segment

    # After a break or a switch the mesh starts afresh.
    reopened = on_branch(equation, lax.stop_gradient(tried.state), None)
    controller = control.open_segment(
        reopened, segment + tried.closes, entry(fixed.ts, output), settings.rtol
    )
    sizes = Sizes.opening(tracking.guess.anchor, tracking.sizes.peak)
    tracking = select(
        tried.kept & tried.ends, tracking._replace(controller=controller, sizes=sizes), tracking
    )
    differentiable = position.differentiable
    if differentiable is not None and tracking.unlocated is not None:
        spoilt = jnp.where(tracking.unlocated > 0, position.output, differentiable)
        differentiable = jnp.minimum(differentiable, spoilt)
    moved = Position(tried.state, tracking, output, differentiable)
    # Derivatives take a finer mesh, which must not fail where the solve did not.
    allowance = min(settings.max_steps * (4 if direction else 1), 2**31 - 1)
    exhausted = under_way(task, moved) & (tracking.accepted + tracking.rejected >= allowance)
    status = jnp.where(exhausted, jnp.int32(Status.MAX_STEPS), tracking.status)
    return moved._replace(tracking=tracking._replace(status=status)), tried


def times_from(ts: Array, index: Array, stop: Array) -> tuple[Array, Array]:
    """A window of output times, made finite, and which of them come before `stop`."""
    wanted = index + jnp.arange(WINDOW, dtype=jnp.int32) < stop
    return jnp.where(wanted, window(ts, index), 0), wanted


def read_solution(task: Task, before: State, tried: Attempt, ts: Array) -> Array:
    return interpolate(tried.polynomial, ts)


def march(
    task: Task,
    direction: Leaves,
    rules: Rules,
    read: Callable[[Task, State, Attempt, Array], Array] = read_solution,
) -> tuple[Array, Summary]:
    """What `read` gives at each output time, and how the solve went."""

    def step(carry: tuple) -> tuple:
        position, rows, mesh = carry
        moved, tried = advance(task, position, direction, rules)

        def write(state: tuple[Array, Array]) -> tuple[Array, Array]:
            index, rows = state
            ts, _ = times_from(task.ts, index, moved.output)
            return index + WINDOW, put(rows, read(task, position.state, tried, ts), index)

        _, rows = lax.while_loop(lambda s: s[0] < moved.output, write, (position.output, rows))
        return moved, rows, mesh and store(mesh, tried.solved.step, position.tracking.accepted)

    y0 = task.equation.y0
    first = (
        start(task, direction, rules),
        jnp.zeros((task.ts.size, y0.size), y0.dtype),
    )
    mesh = blank_mesh(rules.recorded, y0.dtype)
    last, rows, mesh = lax.while_loop(lambda c: under_way(task, c[0]), step, (*first, mesh))
    tracking = last.tracking
    failed = tracking.status != int(Status.SUCCESS)
    timeline = lax.stop_gradient(on_branch(task.equation, last.state, None).timeline)
    stopped = timeline.bounds(tracking.controller.segment)[0] + tracking.controller.start
    t_reached = jnp.where(failed, stopped, timeline.edges[-1])
    # As a factor, so that the derivatives of outputs that were not reached are NaN too.
    missed = jnp.arange(task.ts.size)[:, None] >= last.output
    rows = rows * jnp.where(missed, jnp.nan, 1).astype(rows.dtype)
    counts = (tracking.accepted, tracking.rejected, tracking.iterations)
    watch = tracking.watch
    events = event_counts(task.equation.f, watch and watch.cuts, tracking.unlocated)
    if direction and last.differentiable is not None:
        moving = some_leaves(task.equation, direction)
        rows += no_derivative(moving, jnp.arange(task.ts.size)[:, None] >= last.differentiable)
    return rows, Summary(tracking.status, t_reached, *counts, events, mesh)


def event_counts(f: Rates, crossings: Any, unlocated: Any) -> dict[str, Any]:
    counts = {"crossings": crossings} if f.switches else {}
    return counts | ({"unlocated_jumps": unlocated} if f.hides_jumps else {})
