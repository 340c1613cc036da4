"""One attempt at a step: solve it, judge it, and keep it or try a shorter one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fracjax._numerics.status import Status
from fracjax.methods._base import Settings
from fracjax.methods._radau import control, error
from fracjax.methods._radau.control import Pace, select
from fracjax.methods._radau.error import Outlook, Sizes
from fracjax.methods._radau.linear import is_regular, linearise
from fracjax.methods._radau.modes import finest_error
from fracjax.methods._radau.probe import Probe
from fracjax.methods._radau.stages import Progress, Root, System, newton
from fracjax.methods._radau.step import (
    Equation,
    Piece,
    State,
    complete,
    shortest_step,
    stage_system,
)
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import Step

# The error charged to a step that left the solution's branch: enough to halve it.
_IRREGULAR = 50.0


class Rules(NamedTuple):
    """What is fixed at compile time."""

    settings: Settings
    bandwidth: int | None
    #: ln(span × the fastest mode's rate)
    reach: float
    #: How many steps of the mesh to return.
    recorded: int = 0


class Course(NamedTuple):
    """The part of a solve's state that is not differentiated."""

    pace: Pace
    sizes: Sizes
    #: Newton starts from anchor + slope · (time into the step).
    anchor: Array
    slope: Array
    soaring: Array
    status: Array
    accepted: Array
    rejected: Array
    iterations: Array
    probe: Probe | None


class Attempt(NamedTuple):
    state: State
    course: Course
    kept: Array
    #: Whether the step was kept and ended its segment.
    closed: Array
    step: Step
    root: Root
    piece: Piece


def start_course(equation: Equation, pace: Pace, status: Array, probe: Probe | None) -> Course:
    y0, zero = equation.y0, jnp.int32(0)
    sizes = Sizes.opening(y0, abs(y0))
    return Course(
        pace,
        sizes,
        y0,
        jnp.zeros_like(y0),
        jnp.asarray(False),
        status,
        zero,
        zero,
        zero,
        probe,
    )


def _carried(equation: Equation, state: State, course: Course) -> Array:
    """The size of the terms that the history sums. Above order 1 they outgrow the solution."""
    slowest = jnp.where(equation.modes.growth > 0, 0, abs(state.memory.modes.re[:, 0]))
    return jnp.maximum(course.sizes.peak, slowest)


def _find_root(
    equation: Equation,
    system: System,
    course: Course,
    step: Step,
    wait: Array,
    carried: Array,
    rules: Rules,
) -> tuple[Root, Progress, Outlook]:
    nodes = radau_tableau(wait.dtype).nodes
    guess = course.anchor + course.slope * (step.length * nodes[:, None])
    middle = nodes.size // 2
    linearisation = linearise(
        lambda y: system.f(system.times[middle], y),
        guess[middle],
        system.gains,
        rules.bandwidth,
    )
    outlook = error.look_ahead(
        error.horizon(equation, step, wait),
        linearisation.diagonal()[: course.anchor.size],
        linearisation.absolute_times(course.anchor),
        course.anchor,
        carried,
        rules.settings.rtol,
    )

    def allowed(values: Array) -> Array:
        size = jnp.maximum(error.magnitude(values), abs(course.anchor))
        return error.newton_tolerance(size, course.sizes, outlook, rules.settings)

    return *newton(system, linearisation, guess, allowed), outlook


def _kernel_lost(equation: Equation, state: State, allowed: Array) -> Array:
    """Whether growing modes have outgrown the solution that is left when they cancel."""
    if equation.operator.growth() is None:
        return jnp.asarray(False)
    held = state.memory.modes
    cancelling = jnp.sum(abs(held.re) + abs(held.im), axis=1)
    lost = jnp.any(finest_error(allowed.dtype) * cancelling > 10 * allowed)
    return lost & (equation.modes.growth > 0)


def attempt(
    equation: Equation,
    state: State,
    course: Course,
    output: Array,
    max_step: Array,
    direction: Any,
    rules: Rules,
) -> Attempt:
    """Try the next step. `output` is the next output time; `direction` is the probe's."""
    settings, pace = rules.settings, course.pace
    fixed, fixed_state = lax.stop_gradient((equation, state))
    step, closes = control.propose(fixed, pace, max_step)
    wait = control.wait_for_output(fixed, step.segment, step.start, output)
    shortest = shortest_step(fixed, step)

    posed = stage_system(equation, state, step, pace.next_share)
    system, carried = lax.stop_gradient(posed[0]), _carried(fixed, fixed_state, course)
    root, progress, outlook = _find_root(fixed, system, course, step, wait, carried, rules)
    reached, piece = complete(equation, state, step, posed, root, settings.rtol)

    values = lax.stop_gradient(piece.values)
    size = error.magnitude(values)
    estimate, allowed = error.assess(
        values, root.rates, fixed_state.rate, course.sizes, outlook, settings
    )
    excess = jnp.max(estimate / allowed)
    probe = course.probe
    if probe is not None:
        probe, probe_excess = probe.follow(
            fixed, direction, fixed_state, step, root, outlook, settings
        )
        # The derivative of a kink is a jump, which need not stop a solve that can go on.
        excess = jnp.where(step.length > 1000 * shortest, jnp.maximum(excess, probe_excess), excess)
    regular = is_regular(root.linearisation.flips, step)
    excess = jnp.where(progress.converged, jnp.where(regular, excess, _IRREGULAR), jnp.nan)

    solved_jump = pace.jumping & progress.converged & regular
    kept = jnp.where(pace.jumping, solved_jump & (pace.next_share == 1), excess <= 1)
    stepped = kept & ~pace.jumping
    next_pace = select(
        pace.jumping,
        control.after_jump(pace, solved_jump),
        control.after_step(pace, step, excess, wait, shortest),
    )
    closed = kept & closes
    stalled = ~pace.jumping & ~closed & (next_pace.length < shortest) & (step.length < 2 * shortest)

    peak = jnp.where(kept, jnp.maximum(course.sizes.peak, size), course.sizes.peak)
    soaring = jnp.where(
        stepped, control.is_soaring(values[0], values[-1], peak, step), course.soaring
    )
    status = control.verdict(next_pace, stalled, progress, soaring, peak)
    lost = _kernel_lost(fixed, lax.stop_gradient(reached), settings.rtol * peak + allowed) & kept
    last_gap = (1 - radau_tableau(wait.dtype).nodes[-2]) * step.length
    slope = jnp.where(stepped, (values[-1] - values[-2]) / last_gap, course.slope)
    kept &= ~lost
    course = Course(
        pace=select(lost, pace, next_pace),
        sizes=course.sizes._replace(peak=peak),
        anchor=jnp.where(kept | solved_jump, values[-1], course.anchor),
        slope=jnp.where(progress.converged & ~closed, slope, 0),
        soaring=soaring,
        status=jnp.where(lost, jnp.int32(Status.KERNEL_INACCURATE), status),
        accepted=course.accepted + kept,
        rejected=course.rejected + ~kept,
        iterations=course.iterations + progress.iterations,
        probe=select(kept, probe, course.probe),
    )
    return Attempt(select(kept, reached, state), course, kept, closed & kept, step, root, piece)
