"""One attempt at a step: solve it, judge it, and keep it or try a shorter one."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fracjax._numerics.status import Status
from fracjax.methods._base import Settings
from fracjax.methods._radau import control, error
from fracjax.methods._radau.control import Controller, select
from fracjax.methods._radau.error import ErrorWeights, Sizes
from fracjax.methods._radau.linear import is_regular, linearise
from fracjax.methods._radau.modes import finest_error
from fracjax.methods._radau.probe import Probe
from fracjax.methods._radau.stages import Convergence, StageEquations, Stages, newton
from fracjax.methods._radau.step import (
    Equation,
    Polynomial,
    State,
    complete,
    shortest_step,
    stage_equations,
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


class Tracking(NamedTuple):
    """The part of a solve's state that is not differentiated."""

    controller: Controller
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
    tracking: Tracking
    kept: Array
    #: Whether the step was kept and ended its segment.
    closed: Array
    step: Step
    root: Stages
    polynomial: Polynomial


def start_tracking(
    equation: Equation, controller: Controller, status: Array, probe: Probe | None
) -> Tracking:
    y0, zero = equation.y0, jnp.int32(0)
    sizes = Sizes.opening(y0, abs(y0))
    return Tracking(
        controller,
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


def _carried(equation: Equation, state: State, tracking: Tracking) -> Array:
    """The size of the terms that the history sums. Above order 1 they outgrow the solution."""
    slowest = jnp.where(equation.modes.growth > 0, 0, abs(state.memory.modes.re[:, 0]))
    return jnp.maximum(tracking.sizes.peak, slowest)


def _find_root(
    equation: Equation,
    equations: StageEquations,
    tracking: Tracking,
    step: Step,
    wait: Array,
    carried: Array,
    rules: Rules,
) -> tuple[Stages, Convergence, ErrorWeights]:
    nodes = radau_tableau(wait.dtype).nodes
    guess = tracking.anchor + tracking.slope * (step.length * nodes[:, None])
    middle = nodes.size // 2
    linearisation = linearise(
        lambda y: equations.f(equations.times[middle], y),
        guess[middle],
        equations.gains,
        rules.bandwidth,
    )
    error_weights = error.weigh_errors(
        error.kernel_weights(equation, step, wait),
        linearisation.diagonal()[: tracking.anchor.size],
        linearisation.absolute_times(tracking.anchor),
        tracking.anchor,
        carried,
        rules.settings.rtol,
    )

    def allowed(values: Array) -> Array:
        size = jnp.maximum(error.magnitude(values), abs(tracking.anchor))
        return error.newton_tolerance(size, tracking.sizes, error_weights, rules.settings)

    return *newton(equations, linearisation, guess, allowed), error_weights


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
    tracking: Tracking,
    output: Array,
    max_step: Array,
    direction: Any,
    rules: Rules,
) -> Attempt:
    """Try the next step. `output` is the next output time; `direction` is the probe's."""
    settings, controller = rules.settings, tracking.controller
    fixed, fixed_state = lax.stop_gradient((equation, state))
    step, closes = control.propose(fixed, controller, max_step)
    wait = control.wait_for_output(fixed, step.segment, step.start, output)
    shortest = shortest_step(fixed, step)

    assembled = stage_equations(equation, state, step, controller.next_share)
    equations, carried = lax.stop_gradient(assembled[0]), _carried(fixed, fixed_state, tracking)
    root, convergence, error_weights = _find_root(
        fixed, equations, tracking, step, wait, carried, rules
    )
    reached, polynomial = complete(equation, state, step, assembled, root, settings.rtol)

    values = lax.stop_gradient(polynomial.values)
    size = error.magnitude(values)
    estimate, allowed = error.assess(
        values, root.rates, fixed_state.rate, tracking.sizes, error_weights, settings
    )
    excess = jnp.max(estimate / allowed)
    probe = tracking.probe
    if probe is not None:
        probe, probe_excess = probe.follow(
            fixed, direction, fixed_state, step, root, error_weights, settings
        )
        # The derivative of a kink is a jump, which need not stop a solve that can go on.
        excess = jnp.where(step.length > 1000 * shortest, jnp.maximum(excess, probe_excess), excess)
    regular = is_regular(root.linearisation.flips, step)
    excess = jnp.where(convergence.converged, jnp.where(regular, excess, _IRREGULAR), jnp.nan)

    solved_jump = controller.jumping & convergence.converged & regular
    kept = jnp.where(controller.jumping, solved_jump & (controller.next_share == 1), excess <= 1)
    stepped = kept & ~controller.jumping
    next_controller = select(
        controller.jumping,
        control.after_jump(controller, solved_jump),
        control.after_step(controller, step, excess, wait, shortest),
    )
    closed = kept & closes
    stalled = (
        ~controller.jumping
        & ~closed
        & (next_controller.length < shortest)
        & (step.length < 2 * shortest)
    )

    peak = jnp.where(kept, jnp.maximum(tracking.sizes.peak, size), tracking.sizes.peak)
    soaring = jnp.where(
        stepped, control.is_soaring(values[0], values[-1], peak, step), tracking.soaring
    )
    status = control.verdict(next_controller, stalled, convergence, soaring, peak)
    lost = _kernel_lost(fixed, lax.stop_gradient(reached), settings.rtol * peak + allowed) & kept
    last_gap = (1 - radau_tableau(wait.dtype).nodes[-2]) * step.length
    slope = jnp.where(stepped, (values[-1] - values[-2]) / last_gap, tracking.slope)
    kept &= ~lost
    tracking = Tracking(
        controller=select(lost, controller, next_controller),
        sizes=tracking.sizes._replace(peak=peak),
        anchor=jnp.where(kept | solved_jump, values[-1], tracking.anchor),
        slope=jnp.where(convergence.converged & ~closed, slope, 0),
        soaring=soaring,
        status=jnp.where(lost, jnp.int32(Status.KERNEL_INACCURATE), status),
        accepted=tracking.accepted + kept,
        rejected=tracking.rejected + ~kept,
        iterations=tracking.iterations + convergence.iterations,
        probe=select(kept, probe, tracking.probe),
    )
    return Attempt(
        select(kept, reached, state), tracking, kept, closed & kept, step, root, polynomial
    )
