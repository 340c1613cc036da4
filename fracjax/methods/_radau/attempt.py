"""One attempt at a step: solve the stages, estimate the error, and accept or reject."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fracjax._numerics.status import Status
from fracjax.methods._radau import control
from fracjax.methods._radau.control import select
from fracjax.methods._radau.crossings import Crossing, find_crossing, watch_after, without_parting
from fracjax.methods._radau.linear import is_regular
from fracjax.methods._radau.probe import Leaves, Probe
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import (
    Cut,
    Equation,
    Hold,
    Polynomial,
    SolvedStep,
    State,
    complete,
    on_branch,
    shortest_step,
    stage_equations,
)
from fracjax.methods._radau.timeline import slack
from fracjax.methods._radau.tracking import Tracking, after_jump, after_step, failure, kernel_lost
from fracjax.methods._radau.trial import Trial, solve_stages
from fracjax.methods._radau.unlocated import passes_jump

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
    if (probe := tracking.probe) is None:
        reached, (trial, crossing, solved, closes) = take(equation, state)
    else:
        reached, tangent, (trial, crossing, solved, closes) = probe.follow(
            take, equation, direction, state
        )
    ends = closes if crossing is None else closes | crossing.found

    # Estimate the error, of the solution and of its derivative.
    estimate, allowed = trial.errors(rules.settings)
    excess = jnp.max(estimate / allowed)
    if probe is not None:
        probe, probe_excess = _probe_error(probe, tangent, trial, rules)
        excess = jnp.maximum(excess, probe_excess)
        if crossing is not None and tracking.watch is not None:
            drift = tangent.margins * (trial.step.length / equation.timeline.span)
            crossing = without_parting(crossing, tracking.watch, drift)

    if crossing is not None:
        doubtful = crossing.doubtful & (trial.step.length > 1000 * _instant(trial, rules))
        excess = jnp.maximum(excess, _IRREGULAR * doubtful)

    # Accept or reject.
    kept, judged = _judge(tracking, trial, reached.state.y, excess, ends)
    judged = select(kept, _noted(judged, trial, crossing, closes, probe, rules), judged)
    judged = judged._replace(status=failure(judged, trial, kept & ends))
    if equation.operator.growth() is not None:
        lost = kept & kernel_lost(
            equation, reached.state, rules.settings.rtol * judged.sizes.peak + allowed
        )
        stopped = tracking._replace(status=jnp.int32(Status.KERNEL_INACCURATE))
        kept, judged = kept & ~lost, select(lost, stopped, judged)
    judged = judged._replace(
        accepted=tracking.accepted + kept,
        rejected=tracking.rejected + ~kept,
        iterations=tracking.iterations + trial.convergence.iterations,
    )
    state = select(kept, reached.state, state)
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
    controller, hold = tracking.controller, _hold(equation, tracking)
    held = on_branch(equation, state, hold)
    fixed, before = lax.stop_gradient((held, state))
    step, closes = control.propose(fixed, controller, max_step)
    wait = control.wait_for_output(fixed, step.segment, step.start, output)
    assembled = stage_equations(held, state, step, controller.next_share)
    equations = lax.stop_gradient(assembled[0])
    trial = solve_stages(
        fixed, before, step, wait, equations, tracking.guess, tracking.sizes, rules
    )
    trial, crossing, closes = _at_switches(trial, tracking, closes, rules)
    solved = SolvedStep(step, hold, trial.stages, _cut(crossing, closes, rules))
    after, polynomial, _ = complete(held, state, solved, assembled, rules.settings.rtol)
    watched = hold is not None and tracking.probe is not None
    margins = held.f.margins(after.opening, after.y) if watched else None
    return _Reached(after, polynomial.values, margins), (trial, crossing, solved, closes)


def _hold(equation: Equation, tracking: Tracking) -> Hold | None:
    if (watch := tracking.watch) is None:
        return None
    if equation.operator.jump() is None:
        return Hold(watch.sides, None)
    # A jump may have no root on the near side of a corner that caps a rate.
    switches = equation.f.switches
    free = tracking.controller.jumping & watch.armed & switches.corners & ~switches.timed
    return Hold(watch.sides, free)


def _instant(trial: Trial, rules: Rules) -> Array:
    """A time so short that a switch may be this early or late."""
    share = 1e-3 * rules.settings.rtol * trial.equation.timeline.span
    return jnp.maximum(100 * shortest_step(trial.equation, trial.step), share)


def _at_switches(
    trial: Trial, tracking: Tracking, closes: Array, rules: Rules
) -> tuple[Trial, Crossing | None, Array]:
    """The trial as it must be judged, its crossing, and whether it still closes its segment."""
    if tracking.watch is None:
        return trial, None, closes
    step, timeline, rtol = trial.step, trial.equation.timeline, rules.settings.rtol
    opening, closing = timeline.bounds(step.segment)
    crossing = find_crossing(
        trial.equation.f,
        tracking.watch,
        trial.polynomial,
        trial.resolution(rules.settings),
        trial.gain(),
        opening == timeline.edges[0],
        rtol,
    )
    least = _instant(trial, rules)
    exact = trial.weights._replace(fading=jnp.ones_like(least), rise=jnp.ones_like(least))
    weights = select(crossing.exacting & (step.length > least), exact, trial.weights)
    closes &= (1 - crossing.fraction) * step.length <= 4 * slack(closing)
    return trial._replace(weights=weights), crossing, closes


def _cut(crossing: Crossing | None, closes: Array, rules: Rules) -> Cut | None:
    if crossing is not None:
        return Cut(closes, crossing.found, crossing.fraction, crossing.lead)
    return Cut(closes) if rules.cuts else None


def _probe_error(
    probe: Probe, tangent: _Reached, trial: Trial, rules: Rules
) -> tuple[Probe, Array]:
    """The probe after the step, and its error as a multiple of what is allowed."""
    probe, excess = probe.judge(tangent.state, tangent.values, trial.weights, rules.settings)
    # The derivative of a corner that is not located is a jump, which need not stop the solve.
    counts = trial.step.length > 1000 * shortest_step(trial.equation, trial.step)
    return probe, jnp.where(counts, excess, 0)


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


def _noted(
    tracking: Tracking,
    trial: Trial,
    crossing: Crossing | None,
    closes: Array,
    probe: Probe | None,
    rules: Rules,
) -> Tracking:
    """What a kept step adds to the tracking: its probe, its crossing, and any jump that it hid."""
    f, watch, unlocated = trial.equation.f, tracking.watch, tracking.unlocated
    if crossing is not None and watch is not None:
        watch = watch_after(crossing, watch, f.switches.timed, closes, 100 * _instant(trial, rules))
    if unlocated is not None:
        closing = trial.equation.timeline.bounds(trial.step.segment)[1]
        weights = trial.gain() / (100 * trial.resolution(rules.settings))
        unlocated += passes_jump(f, trial.polynomial, closing, weights)
    return tracking._replace(probe=probe, watch=watch, unlocated=unlocated)
