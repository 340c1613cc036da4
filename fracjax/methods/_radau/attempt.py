"""One attempt at a step: solve the stages, estimate the error, and accept or reject."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fracjax._jax.fusion import computed_once, each_once
from fracjax._numerics.status import Status
from fracjax.methods._radau import control, firings, moments, switching
from fracjax.methods._radau.control import select
from fracjax.methods._radau.crossings import Crossing, without_parting
from fracjax.methods._radau.dwell import regrowth
from fracjax.methods._radau.linear import is_regular
from fracjax.methods._radau.moments import Place
from fracjax.methods._radau.past import Recalled, as_row
from fracjax.methods._radau.polynomial import Polynomial, values_at
from fracjax.methods._radau.probe import Leaves, Probe
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import (
    Equation,
    SolvedStep,
    State,
    after_events,
    complete,
    on_branch,
    on_piece,
    past_for,
    seen_by_f,
    stage_equations,
)
from fracjax.methods._radau.ties import can_shrink, spoils_derivative
from fracjax.methods._radau.timeline import Step, motion
from fracjax.methods._radau.tracking import (
    Tracking,
    after_jump,
    after_step,
    counted,
    failure,
    kernel_lost,
)
from fracjax.methods._radau.trial import LEAST_WAIT, Trial, solve_stages

# The error charged to a step that may have left the solution's branch: enough to halve it.
_IRREGULAR = 50.0


class Proposal(NamedTuple):
    step: Step
    #: Whether it reaches the end of its segment, or a moment.
    closes: Array
    place: Place | None = None
    #: What the lags read, and the probe's tangent of that.
    recalled: Recalled | None = None
    probed: Recalled | None = None


class Passage(NamedTuple):
    """What a step does among moments, if it is kept."""

    #: See `moments.passed`.
    passes: Array
    #: See `Firings.after`.
    grazing: Any
    #: Whether y jumps by enough to matter.
    jumps: Array
    #: The step as a row of the ring, and the probe's tangent of that.
    rows: tuple[Any, Any]


class Attempt(NamedTuple):
    state: State
    tracking: Tracking
    kept: Array
    #: As in `Proposal`; and whether that or a switch ends the step.
    closes: Array
    ends: Array
    solved: SolvedStep
    polynomial: Polynomial
    seen: Polynomial
    passage: Passage | None


class _Reached(NamedTuple):
    state: State
    values: Array
    #: At the step's end, if a probe is to see whether they stay at 0.
    margins: Any
    #: See `moments.times_of`.
    times: Any
    row: Any


def attempt(
    equation: Equation,
    state: State,
    tracking: Tracking,
    proposal: Proposal,
    output: Array,
    direction: Leaves,
    rules: Rules,
) -> Attempt:
    """Try the next step. `output` is the next output time; `direction` is the probe's."""
    # Solve the stages, and cut the step at the first switch that it crosses.
    take = functools.partial(_take_step, tracking, proposal, output, rules)
    if tracking.probe is None:
        (reached, found), tangent = take(equation, state, proposal.recalled), None
    else:
        recalled = proposal.recalled, proposal.probed
        reached, tangent, found = tracking.probe.follow(take, equation, direction, state, recalled)
    trial, crossing, solved, closes = found
    ends = closes if crossing is None else closes | crossing.found

    # Estimate the error, of the solution and of its derivative.
    estimate, allowed = trial.errors(rules.settings)
    probe, probe_excess, crossing = _probed(tracking, tangent, trial, crossing, rules)
    doubt = _IRREGULAR * switching.hides_slide(trial, crossing, rules)
    doubt += switching.lagged_excess(trial, crossing, rules)
    excess = jnp.maximum(jnp.max(estimate / allowed), jnp.maximum(probe_excess, doubt))

    # Pass the moments at its end, and fire the events.
    after, passage, fires = reached.state, None, None
    if (place := solved.place) is not None:
        passes = each_once(closes & moments.passed(place, reached.times, tangent and tangent.times))
        fires, grazing = each_once(_fired(equation, passes, tracking, crossing))
        jumps = (trial.step.length == 0) & jnp.any(abs(after.y - state.y) > 1e-3 * allowed)
        passage = Passage(passes, grazing, jumps, (reached.row, tangent and tangent.row))
        after, probe = _after_events(equation, after, fires, probe, direction)

    # Accept or reject.
    kept, judged = _judge(tracking, trial, after.y, excess, ends)
    noted = switching.noted(judged._replace(probe=probe), trial, crossing, closes, rules)
    judged = select(kept, noted, judged)
    judged = judged._replace(status=failure(judged, trial, kept & ends))
    if tangent is not None:
        tied = kept & spoils_derivative(trial, tangent.state, tangent.values, rules.settings.rtol)
        judged = judged._replace(status=jnp.where(tied, jnp.int32(Status.TIED), judged.status))
    if equation.operator.growth() is not None:
        lost = kept & kernel_lost(trial, after, judged.sizes, allowed, rules.settings.rtol)
        stopped = tracking._replace(status=jnp.int32(Status.KERNEL_INACCURATE))
        kept, judged = kept & ~lost, select(lost, stopped, judged)
    if equation.dwells is not None and tracking.regrowing is not None:
        given = equation.dwells, tracking.regrowing, after.y
        since, regrown = regrowth(*given, judged.sizes.peak, trial.step.length, rules.settings.rtol)
        status = jnp.where(kept & regrown, jnp.int32(Status.REGROWN), judged.status)
        judged = judged._replace(
            regrowing=jnp.where(kept, since, tracking.regrowing), status=status
        )
    if place is not None and fires is not None:
        solved = solved._replace(place=place._replace(fires=fires & kept))
    state, judged = select(kept, after, state), counted(judged, trial, kept)
    return Attempt(state, judged, kept, closes, ends, solved, trial.polynomial, trial.seen, passage)


def _take_step(
    tracking: Tracking,
    proposal: Proposal,
    output: Array,
    rules: Rules,
    equation: Equation,
    state: State,
    recalled: Recalled | None,
) -> tuple[_Reached, tuple[Trial, Crossing | None, SolvedStep, Array]]:
    """Where the next step leads, which the probe differentiates; and how it was found."""
    (step, closes, place, *_), hold = proposal, switching.hold_for(equation, tracking)
    held = on_branch(on_piece(equation, step.segment), state, hold, place)
    fixed, before = lax.stop_gradient((held, state))
    wait = _wait(fixed, before, proposal, output)
    past = past_for(held, state, step, place, recalled)
    assembled = stage_equations(held, state, step, tracking.controller.next_share, past)
    equations = lax.stop_gradient(assembled[0])
    trial = solve_stages(
        fixed, before, step, wait, equations, tracking.guess, tracking.sizes, rules
    )
    trial, crossing, closes = switching.at_switches(trial, tracking, closes, place, rules)
    cut = switching.cut_for(crossing, closes, rules)
    solved = SolvedStep(step, hold, trial.stages, cut, place)
    after, polynomial, _ = complete(held, state, solved, assembled, recalled, rules.settings.rtol)
    margins = times = None
    if crossing is not None and tracking.probe is not None:
        seen = after.y
        if past is not None:
            fraction = crossing.fraction + _moved(after, polynomial, closes | crossing.found)
            seen = values_at(seen_by_f(polynomial, past), fraction[None])[0]
        margins = held.f.margins(after.opening, seen)
    if place is not None:
        edge, corners = held.timeline.next_edge(step.segment), recalled and recalled.corners
        times = moments.times_of(place, held.events, held.lags, polynomial.opening, corners, edge)
    row = None if past is None else as_row(polynomial)
    return _Reached(after, polynomial.values, margins, times, row), (
        trial,
        crossing,
        solved,
        closes,
    )


def _wait(equation: Equation, before: State, proposal: Proposal, output: Array) -> Array:
    """The time by which the error of a step must have faded."""
    (step, closes, place, *_), timeline = proposal, equation.timeline
    wait = control.wait_for_output(equation, step.segment, step.start, output)
    if before.opening is None and timeline.pieces is None:
        return wait
    left = (output - timeline.bounds(step.segment)[0]) - step.start
    wait = jnp.maximum(wait, jnp.minimum(LEAST_WAIT * timeline.span, left))
    if timeline.pieces is None:
        return wait
    # As at a switch, only the step that ends on one of f's breaks need be accurate there.
    return jnp.where(closes if place is None else closes | (place.lead >= 0), wait, left)


def _moved(after: State, polynomial: Polynomial, ends: Array) -> Array:
    """0, with the derivative of the fraction at which a step is cut."""
    assert after.opening is not None
    length = jnp.where(ends & (polynomial.length > 0), polynomial.length, jnp.inf)
    return motion(after.opening - polynomial.opening) / length


def _fired(
    equation: Equation, passes: Array, tracking: Tracking, crossing: Crossing | None
) -> tuple[Array | None, Array | None]:
    """Which events fire at the step's end, and which of them have hardly left their condition."""
    if (events := equation.events) is None:
        return None, None
    timed = passes[: len(events.times)]
    crossed = grazing = passes[:0]
    if crossing is not None and tracking.watch is not None:
        switches, watch = equation.f.switches, crossing.watch
        crossed = crossing.found & watch.armed & switches.firing(tracking.watch.sides, watch.sides)
        first = crossed.size - len(switches.directions)
        crossed, grazing = crossed[first:], ~watch.cleared[first:]
    return firings.by_event(events, timed, crossed), firings.by_event(
        events, timed & False, grazing
    )


def _after_events(
    equation: Equation, state: State, fires: Array | None, probe: Probe | None, direction: Leaves
) -> tuple[State, Probe | None]:
    if probe is None or fires is None:
        return after_events(equation, state, fires), probe
    state, tangent, _ = probe.follow(
        lambda equation, state: (after_events(equation, state, fires), None),
        equation,
        direction,
        state,
    )
    return state, probe._replace(tangent=tangent)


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
    share, lagged = step.length / equation.timeline.span, trial.past is not None
    probe, excess = tracking.probe.judge(
        tangent.state, tangent.values, trial.weights, rules.settings, share, lagged
    )
    if crossing is not None and tracking.watch is not None:
        drift = tangent.margins * share
        crossing = without_parting(crossing, tracking.watch, drift)
    # The derivative of a corner that is not located is a jump, which need not stop the solve.
    return probe, jnp.where(can_shrink(trial), excess, 0), crossing


def _judge(
    tracking: Tracking, trial: Trial, y: Array, excess: Array, ends: Array
) -> tuple[Array, Tracking]:
    """Whether the step is kept, and where the next one lies."""
    converged, controller = trial.convergence.converged, tracking.controller
    regular = is_regular(trial.stages.linearisation.flips, trial.step)
    excess = computed_once(jnp.where(converged, jnp.where(regular, excess, _IRREGULAR), jnp.nan))
    stepped = excess <= 1, after_step(tracking, trial, y, excess, ends)
    if trial.equation.jump() is None:
        return stepped
    solved = each_once(converged & regular)
    jumped = solved & (controller.next_share == 1), after_jump(tracking, trial, y, solved)
    kept, judged = select(controller.jumping, jumped, stepped)
    return each_once(kept), judged
