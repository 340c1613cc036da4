"""One attempt at a step: solve the stages, estimate the error, and accept or reject."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fracjax._numerics.status import Status
from fracjax.methods._radau import control, switching
from fracjax.methods._radau.control import select
from fracjax.methods._radau.crossings import Crossing, without_parting
from fracjax.methods._radau.linear import is_regular
from fracjax.methods._radau.probe import Leaves, Probe
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import (
    Equation,
    Polynomial,
    SolvedStep,
    State,
    complete,
    on_branch,
    shortest_step,
    stage_equations,
)
from fracjax.methods._radau.tracking import (
    Tracking,
    after_jump,
    after_step,
    counted,
    failure,
    kernel_lost,
)
from fracjax.methods._radau.trial import Trial, solve_stages

# The error charged to a step that may have left the solution's branch: enough to halve it.
_IRREGULAR = 50.0


class Attempt(NamedTuple):
    state: State
    tracking: Tracking
    kept: Array
    #: Whether the step reaches the end of its segment; and whether that or a switch ends it.
    closes: Array
    ends: Array
    solved: SolvedStep
    polynomial: Polynomial


class _Reached(NamedTuple):
    state: State
    values: Array
    #: At the step's end, if a probe is to see whether they stay at 0.
    margins: Any


def attempt(
    equation: Equation,
    state: State,
    tracking: Tracking,
    output: Array,
    max_step: Array,
    direction: Leaves,
    rules: Rules,
) -> Attempt:
    """Try the next step. `output` is the next output time; `direction` is the probe's."""
    # Solve the stages, and cut the step at the first switch that it crosses.
    take = functools.partial(_take_step, tracking, output, max_step, rules)
    if tracking.probe is None:
        (reached, found), tangent = take(equation, state), None
    else:
        reached, tangent, found = tracking.probe.follow(take, equation, direction, state)
    trial, crossing, solved, closes = found
    ends = closes if crossing is None else closes | crossing.found

    # Estimate the error, of the solution and of its derivative.
    estimate, allowed = trial.errors(rules.settings)
    probe, probe_excess, crossing = _probed(tracking, tangent, trial, crossing, rules)
    doubt = _IRREGULAR * switching.hides_slide(trial, crossing, rules)
    excess = jnp.maximum(jnp.max(estimate / allowed), jnp.maximum(probe_excess, doubt))

    # Accept or reject.
    kept, judged = _judge(tracking, trial, reached.state.y, excess, ends)
    noted = switching.noted(judged._replace(probe=probe), trial, crossing, closes, rules)
    judged = select(kept, noted, judged)
    judged = judged._replace(status=failure(judged, trial, kept & ends))
    if equation.operator.growth() is not None:
        lost = kept & kernel_lost(trial, reached.state, judged.sizes, allowed, rules.settings.rtol)
        stopped = tracking._replace(status=jnp.int32(Status.KERNEL_INACCURATE))
        kept, judged = kept & ~lost, select(lost, stopped, judged)
    state, judged = select(kept, reached.state, state), counted(judged, trial, kept)
    return Attempt(state, judged, kept, closes, ends, solved, trial.polynomial)


def _take_step(
    tracking: Tracking,
    output: Array,
    max_step: Array,
    rules: Rules,
    equation: Equation,
    state: State,
) -> tuple[_Reached, tuple[Trial, Crossing | None, SolvedStep, Array]]:
    """Where the next step leads, which the probe differentiates; and how it was found."""
    controller, hold = tracking.controller, switching.hold_for(equation, tracking)
    held = on_branch(equation, state, hold)
    fixed, before = lax.stop_gradient((held, state))
    step, closes = control.propose(fixed, controller, max_step)
    wait = control.wait_for_output(fixed, step.segment, step.start, output)
    assembled = stage_equations(held, state, step, controller.next_share)
    equations = lax.stop_gradient(assembled[0])
    trial = solve_stages(
        fixed, before, step, wait, equations, tracking.guess, tracking.sizes, rules
    )
    trial, crossing, closes = switching.at_switches(trial, tracking, closes, rules)
    solved = SolvedStep(step, hold, trial.stages, switching.cut_for(crossing, closes, rules))
    after, polynomial, _ = complete(held, state, solved, assembled, rules.settings.rtol)
    watched = hold is not None and tracking.probe is not None
    margins = held.f.margins(after.opening, after.y) if watched else None
    return _Reached(after, polynomial.values, margins), (trial, crossing, solved, closes)


def _probed(
    tracking: Tracking,
    tangent: _Reached | None,
    trial: Trial,
    crossing: Crossing | None,
    rules: Rules,
) -> tuple[Probe | None, Array | float, Crossing | None]:
    """The probe after the step, its error over what is allowed, and the crossing as it sees it."""
    if tracking.probe is None or tangent is None:
        return None, 0.0, crossing
    step, equation = trial.step, trial.equation
    probe, excess = tracking.probe.judge(
        tangent.state, tangent.values, trial.weights, rules.settings
    )
    if crossing is not None and tracking.watch is not None:
        drift = tangent.margins * (step.length / equation.timeline.span)
        crossing = without_parting(crossing, tracking.watch, drift)
    # The derivative of a corner that is not located is a jump, which need not stop the solve.
    return probe, jnp.where(step.length > 1000 * shortest_step(equation, step), excess, 0), crossing


def _judge(
    tracking: Tracking, trial: Trial, y: Array, excess: Array, ends: Array
) -> tuple[Array, Tracking]:
    """Whether the step is kept, and where the next one lies."""
    converged, controller = trial.convergence.converged, tracking.controller
    regular = is_regular(trial.stages.linearisation.flips, trial.step)
    excess = jnp.where(converged, jnp.where(regular, excess, _IRREGULAR), jnp.nan)
    stepped = excess <= 1, after_step(tracking, trial, y, excess, ends)
    if trial.equation.operator.jump() is None:
        return stepped
    solved = converged & regular
    jumped = solved & (controller.next_share == 1), after_jump(tracking, y, solved)
    return select(controller.jumping, jumped, stepped)
