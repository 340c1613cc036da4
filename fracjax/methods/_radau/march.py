"""The loop over steps, forwards in time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._numerics.status import Status
from fracjax.methods._radau import control
from fracjax.methods._radau.attempt import Attempt, Rules, Tracking, attempt, start_tracking
from fracjax.methods._radau.control import select
from fracjax.methods._radau.error import Sizes
from fracjax.methods._radau.probe import Leaves, Probe
from fracjax.methods._radau.step import Equation, State, initial_state, interpolate
from fracjax.methods._radau.timeline import Step, entry, slack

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


class Summary(NamedTuple):
    status: Array
    t_reached: Array
    accepted: Array
    rejected: Array
    iterations: Array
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
    probe = Probe.start(fixed.equation, direction) if direction else None
    tracking = start_tracking(fixed.equation, controller, task.status, probe)
    return Position(initial_state(task.equation), tracking, task.skipped)


def under_way(task: Task, position: Position) -> Array:
    tracking = position.tracking
    segments_left = tracking.controller.segment < task.equation.timeline.segments
    return segments_left & (tracking.status == int(Status.SUCCESS))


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
    step, tracking = tried.step, tried.tracking
    opening, closing = equation.timeline.bounds(step.segment)
    end = jnp.where(tried.closed, closing - opening, step.start + step.length)
    reach = jnp.where(tried.kept & (step.length > 0), end + slack(opening + end), -jnp.inf)

    def count(index: Array) -> Array:
        return index + jnp.sum(window(fixed.ts, index) - opening <= reach, dtype=jnp.int32)

    output = lax.while_loop(
        lambda index: entry(fixed.ts, index) - opening <= reach, count, position.output
    )
    controller = control.open_segment(
        equation, step.segment + 1, entry(fixed.ts, output), settings.rtol
    )
    sizes = Sizes.opening(tracking.anchor, tracking.sizes.peak)
    tracking = tracking._replace(
        controller=select(tried.closed, controller, tracking.controller),
        sizes=select(tried.closed, sizes, tracking.sizes),
    )
    moved = Position(tried.state, tracking, output)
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
        return moved, rows, mesh and store(mesh, tried.step, position.tracking.accepted)

    y0 = task.equation.y0
    first = (
        start(task, direction, rules),
        jnp.zeros((task.ts.size, y0.size), y0.dtype),
    )
    mesh = blank_mesh(rules.recorded, y0.dtype)
    last, rows, mesh = lax.while_loop(lambda c: under_way(task, c[0]), step, (*first, mesh))
    tracking = last.tracking
    failed = tracking.status != int(Status.SUCCESS)
    edges = lax.stop_gradient(task.equation.timeline.edges)
    t_reached = jnp.where(
        failed, entry(edges, tracking.controller.segment) + tracking.controller.start, edges[-1]
    )
    # As a factor, so that the derivatives of outputs that were not reached are NaN too.
    missed = jnp.arange(task.ts.size)[:, None] >= last.output
    rows = rows * jnp.where(missed, jnp.nan, 1).astype(rows.dtype)
    counts = (tracking.accepted, tracking.rejected, tracking.iterations)
    return rows, Summary(tracking.status, t_reached, *counts, mesh)
