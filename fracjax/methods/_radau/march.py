"""The loop over steps, forwards in time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._numerics.rates import Rates
from fracjax._numerics.status import Status
from fracjax.methods._radau import agenda as agendas
from fracjax.methods._radau import control
from fracjax.methods._radau.agenda import Agenda
from fracjax.methods._radau.attempt import Attempt, Proposal, attempt
from fracjax.methods._radau.control import select
from fracjax.methods._radau.error import Sizes
from fracjax.methods._radau.firings import blank_log, logged
from fracjax.methods._radau.past import Recalled
from fracjax.methods._radau.peaks import Peaks
from fracjax.methods._radau.polynomial import interpolate, values_at
from fracjax.methods._radau.probe import Leaves, Probe
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import (
    Equation,
    SolvedStep,
    State,
    initial_state,
    on_branch,
    on_piece,
)
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import LEEWAY, Step, entry, slack
from fracjax.methods._radau.tracking import Tracking, digits_lost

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
    #: None without events or lags.
    agenda: Agenda | None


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
    return jax.tree.map(lambda rows, row: put(rows, jnp.asarray(row)[None], index), stack, item)


def fetch(stack: Any, index: Array) -> Any:
    return jax.tree.map(lambda rows: entry(rows, index), stack)


def blank(item: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), item)


def blank_mesh(count: int, dtype: Any) -> Step | None:
    zeros = jnp.zeros(count, dtype)
    return Step(jnp.zeros(count, jnp.int32), zeros, zeros) if count else None


def start(task: Task, direction: Leaves, rules: Rules) -> Position:
    output = entry(task.ts, task.skipped)
    controller = control.open_segment(task.equation, jnp.int32(0), output, rules.settings.rtol)
    probe = Probe.start(task.equation, direction, rules.cuts) if direction else None
    first = on_piece(task.equation, controller.segment)
    tracking = Tracking.start(first, controller, task.status, probe)
    differentiable = jnp.int32(task.ts.size) if task.equation.f.hides_jumps else None
    agenda = (
        Agenda.start(task.equation, rules, bool(direction)) if task.equation.has_moments else None
    )
    state = initial_state(task.equation, rules.cuts)
    return Position(state, tracking, task.skipped, differentiable, agenda)


def under_way(task: Task, position: Position) -> Array:
    tracking = position.tracking
    segments_left = tracking.controller.segment < task.equation.timeline.segments
    return segments_left & (tracking.status == int(Status.SUCCESS))


def outputs_passed(
    task: Task, before: State, output: Array, solved: SolvedStep, closes: Array, kept: Array
) -> Array:
    """The index of the next output after an attempt, from that before it."""
    step, cut, place = solved.step, solved.cut, solved.place
    opening, closing = on_branch(task.equation, before, None, place).timeline.bounds(step.segment)
    if cut is None or cut.lead is None:
        length, leeway = step.length, 1 if task.equation.f.pieces is None else LEEWAY
    else:
        # A switch is found a few rounding errors early, and an output on it lies before it.
        length, leeway = cut.fraction * step.length, LEEWAY
    if place is None:
        closing = task.equation.timeline.next_edge(step.segment)
    end = jnp.where(closes, closing - opening, step.start + length)
    reach = end + leeway * slack(opening + end)
    if place is not None:
        # Moments this close follow at once, in steps of length 0 that pass no output.
        reach = jnp.where(closes, end + 4 * place.near, reach)
    reach = jnp.where(kept & (step.length > 0), reach, -jnp.inf)

    def count(index: Array) -> Array:
        return index + jnp.sum(window(task.ts, index) - opening <= reach, dtype=jnp.int32)

    return lax.while_loop(lambda index: entry(task.ts, index) - opening <= reach, count, output)


def most_attempts(rules: Rules, derivatives: bool) -> int:
    # Derivatives take a finer mesh, which must not fail where the solve did not.
    return min(rules.settings.max_steps * (4 if derivatives else 1), 2**31 - 1)


def advance(
    task: Task, position: Position, direction: Leaves, rules: Rules
) -> tuple[Position, Attempt, Recalled | None]:
    """The position after one attempt at a step, the attempt, and what its lags read."""
    equation, settings = task.equation, rules.settings
    state, before, agenda = position.state, position.tracking, position.agenda
    if agenda is None:
        fixed = on_branch(equation, state, None)
        proposal = Proposal(*control.propose(fixed, before.controller, task.max_step))
    else:
        before, proposal = agendas.propose(equation, state, before, agenda, task.max_step)
    tried = attempt(
        equation, state, before, proposal, entry(task.ts, position.output), direction, rules
    )
    output = outputs_passed(task, state, position.output, tried.solved, tried.closes, tried.kept)
    tracking, segment = tried.tracking, tried.solved.step.segment

    # After a break, a switch or a moment the mesh starts afresh.
    reopened = on_branch(equation, tried.state, None)
    segment += tried.closes if tried.passage is None else tried.passage.passes[-1]
    controller = control.open_segment(reopened, segment, entry(task.ts, output), settings.rtol)
    if agenda is not None:
        agenda, status, fresh = agendas.after(equation, agenda, before, proposal, tried)
        controller = agendas.reopened(equation, agenda, controller, tracking.controller, fresh)
        tracking = tracking._replace(status=jnp.where(status > 0, status, tracking.status))
    if tracking.watch is not None:
        # With memory a jump kicks y like t^order, so it may slide briefly: look closely.
        opposed = jnp.any(tracking.watch.opposed)
        closely = jnp.minimum(controller.length, 30 * settings.rtol * equation.timeline.span)
        controller = controller._replace(length=jnp.where(opposed, closely, controller.length))
    sizes = Sizes.opening(tracking.guess.anchor, tracking.sizes.peak)
    tracking = select(
        tried.kept & tried.ends, tracking._replace(controller=controller, sizes=sizes), tracking
    )
    differentiable = position.differentiable
    if differentiable is not None and tracking.unlocated is not None:
        spoilt = jnp.where(tracking.unlocated > 0, position.output, differentiable)
        differentiable = jnp.minimum(differentiable, spoilt)
    moved = Position(tried.state, tracking, output, differentiable, agenda)
    allowance = most_attempts(rules, bool(direction))
    exhausted = under_way(task, moved) & (tracking.accepted + tracking.rejected >= allowance)
    status = jnp.where(exhausted, jnp.int32(Status.MAX_STEPS), tracking.status)
    return moved._replace(tracking=tracking._replace(status=status)), tried, proposal.recalled


def times_from(ts: Array, index: Array, stop: Array) -> tuple[Array, Array]:
    """A window of output times, made finite, and which of them come before `stop`."""
    wanted = index + jnp.arange(WINDOW, dtype=jnp.int32) < stop
    return jnp.where(wanted, window(ts, index), 0), wanted


def blank_rows(task: Task) -> Array:
    return jnp.zeros((task.ts.size, task.equation.y0.size), task.ts.dtype)


def write(
    rows: Array, ts: Array, first: Array, stop: Array, read: Callable[[Array], Array]
) -> Array:
    """The rows, with `read` of the output times from index `first` to before `stop`."""

    def one_window(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, rows = carry
        return index + WINDOW, put(rows, read(times_from(ts, index, stop)[0]), index)

    return lax.while_loop(lambda carry: carry[0] < stop, one_window, (first, rows))[1]


def blanked_from(rows: Array, index: Array) -> Array:
    # As a factor, so that the derivatives of outputs that were not reached are NaN too.
    return rows * jnp.where(jnp.arange(len(rows))[:, None] >= index, jnp.nan, 1).astype(rows.dtype)


def summary(task: Task, last: Position, mesh: Step | None, rules: Rules) -> Summary:
    tracking, timeline = last.tracking, on_branch(task.equation, last.state, None).timeline
    status, stopped = (
        tracking.status,
        timeline.bounds(tracking.controller.segment)[0] + tracking.controller.start,
    )
    failed = status != int(Status.SUCCESS)
    t_reached = jnp.where(
        failed if last.agenda is None else failed | last.agenda.stopped, stopped, timeline.edges[-1]
    )
    lost = ~failed & digits_lost(task.equation, last.state, tracking.sizes, rules.settings.rtol)
    status, t_reached = select(
        lost, (jnp.int32(Status.KERNEL_INACCURATE), timeline.edges[0]), (status, t_reached)
    )
    counts = (tracking.accepted, tracking.rejected, tracking.iterations)
    cuts = jnp.int32(0) if tracking.watch is None else tracking.watch.cuts
    events = event_counts(task.equation.f, cuts, tracking.unlocated)
    return Summary(status, t_reached, *counts, events, mesh)


def joined(rows: Array, log: Array | None) -> Array:
    """A solve's one differentiable output: its rows, and after them any times of events."""
    return rows if log is None else jnp.append(rows, log)


def parted(task: Task, output: Array) -> tuple[Array, Array | None]:
    if task.equation.events is None:
        return output, None
    count = task.ts.size * task.equation.y0.size
    return output[:count].reshape(task.ts.size, -1), output[count:]


def with_firings(task: Task, log: Array | None, place: Any, t: Any) -> Array | None:
    events = task.equation.events
    return None if log is None or events is None else logged(log, events, place, t)


def read_solution(before: State, tried: Attempt, ts: Array) -> Array:
    return interpolate(tried.polynomial, ts)


def _peaks_after(peaks: Peaks, tried: Attempt, rules: Rules) -> Peaks:
    polynomial, cut = tried.polynomial, tried.solved.cut
    values, length = polynomial.values, polynomial.length
    if cut is not None and cut.lead is not None:
        nodes = np.r_[0, radau_tableau(length.dtype).nodes].astype(length.dtype)
        values, length = values_at(polynomial, cut.fraction * nodes), cut.fraction * length
    after = peaks.after(values, polynomial.opening + polynomial.start, length, rules.settings)
    return select(tried.kept, after, peaks)


def with_peaks(rows: Array, peaks: Peaks) -> Array:
    """The peaks take the place of the last outputs."""
    own = peaks.rows(rows.shape[1])
    return put(rows, own, jnp.int32(len(rows) - WINDOW - len(own)))


def march(
    task: Task, rules: Rules, read: Callable[[State, Attempt, Array], Array] = read_solution
) -> tuple[Array, Summary]:
    """What `read` gives at each output time, and how the solve went. It has no derivative."""

    def step(carry: tuple) -> tuple:
        position, rows, log, mesh, peaks = carry
        moved, tried, _ = advance(task, position, {}, rules)
        read_here = functools.partial(read, position.state, tried)
        rows = write(rows, task.ts, position.output, moved.output, read_here)
        log = with_firings(task, log, tried.solved.place, tried.state.opening)
        mesh = mesh and store(mesh, tried.solved.step, position.tracking.accepted)
        return moved, rows, log, mesh, peaks and _peaks_after(peaks, tried, rules)

    blanks = (
        blank_log(task.equation.events, task.ts.dtype),
        blank_mesh(rules.recorded, task.ts.dtype),
        Peaks.start(task.equation.y0, task.equation.timeline.edges[0], rules.settings),
    )
    first = start(task, {}, rules), blank_rows(task), *blanks
    last, rows, log, mesh, peaks = lax.while_loop(lambda x: under_way(task, x[0]), step, first)
    if peaks is not None:
        rows = with_peaks(rows, peaks)
    return joined(blanked_from(rows, last.output), log), summary(task, last, mesh, rules)


def event_counts(f: Rates, crossings: Any, unlocated: Any) -> dict[str, Any]:
    counts = {"crossings": crossings} if f.switches or f.pieces else {}
    return counts | ({"unlocated_jumps": unlocated} if f.hides_jumps else {})
