"""One step as a differentiable map, given where it lies and the root of its equations."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._jax.fusion import computed_once
from fracjax._numerics.events import Events
from fracjax._operators.symbols import Operator
from fracjax.methods._base import Dwells
from fracjax.methods._radau import dwell
from fracjax.methods._radau import modes as mode_sums
from fracjax.methods._radau.lanes import Pair, mix
from fracjax.methods._radau.modes import Memory
from fracjax.methods._radau.moments import Place, moving_closing
from fracjax.methods._radau.newton import from_eigen, to_eigen
from fracjax.methods._radau.past import Past, Recalled, past_of
from fracjax.methods._radau.polynomial import Polynomial, fractions_of, lagrange, values_at
from fracjax.methods._radau.stages import StageEquations, Stages
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.tangents import differentiable_root
from fracjax.methods._radau.timeline import Step, Timeline, entry, motion, slack


class Equation(NamedTuple):
    """A problem, made ready for stepping."""

    #: `Rates`; within a step, the `Branch` on which its switches are held.
    f: Any
    y0: Array
    dy0: Array
    operator: Operator
    timeline: Timeline
    higher: Array | None
    events: Events | None
    lags: Array | None
    #: With a fractal dimension, the time within which its pole at t0 is rounded off.
    softening: Array | None
    dwells: Dwells | None
    #: `Modes`, built inside the loop's program so that they move with the operator's numbers.
    modes: Any
    #: () if breaks that fall together are passed one at a time, and else None. Neither is a leaf.
    ties: tuple[()] | None = None

    @property
    def has_moments(self) -> bool:
        return any(part is not None for part in (self.events, self.lags, self.ties))

    def jump(self) -> Any:
        """κ, where a step can have length 0; else None."""
        jump = self.operator.jump()
        return 0.0 if jump is None and self.has_moments else jump


class State(NamedTuple):
    """All that one step hands to the next."""

    memory: Memory
    y: Array
    rate: Array
    #: The time of the last break or switch. None unless steps can be cut.
    opening: Array | None


class Hold(NamedTuple):
    """The sides on which a step holds the switches of f, and those that it leaves free."""

    sides: Array
    free: Array | None


class Cut(NamedTuple):
    """Where a step ends, if that can move. Without switches only `closes` is given."""

    closes: Array
    crosses: Array | bool = False
    fraction: Array | float = 1.0
    #: See `Crossing.lead`.
    lead: Array | None = None


class SolvedStep(NamedTuple):
    """All that the search for a step found. With the state before it, this fixes the step."""

    step: Step
    hold: Hold | None
    stages: Stages
    cut: Cut | None
    place: Place | None


def initial_state(equation: Equation, cuts: bool) -> State:
    y0, opening = equation.y0, equation.timeline.edges[0] if cuts else None
    rows = len(equation.modes.weights.re) if equation.dwells else None
    memory = mode_sums.empty_memory(equation.modes, y0, rows)
    return _restarted(equation, State(memory, y0, jnp.zeros_like(y0), opening), entrants=True)


def _restarted(equation: Equation, state: State, entrants: bool) -> State:
    """See `dwell.restarted`."""
    if (dwells := equation.dwells) is None or not (entrants or dwells.stays.thinned):
        return state
    memory, y = dwell.restarted(dwells.stays, equation.modes, state.memory, state.y, entrants)
    # An event can leave no survivor, and the step after it does not read this rate.
    rate = (
        state.rate if entrants else state.rate / jnp.where(dwells.stays.are_survivals, state.y, 1)
    )
    return state._replace(memory=memory, y=y, rate=rate)


def on_piece(equation: Equation, segment: Array) -> Equation:
    """The equation on one segment, where the comparisons of t with constants are settled."""
    if (pieces := equation.timeline.pieces) is None:
        return equation
    return equation._replace(f=equation.f.on_piece(entry(pieces, segment)))


def on_branch(
    equation: Equation, state: State, hold: Hold | None, place: Place | None = None
) -> Equation:
    """The equation as one step sees it: smooth, with time counted from the last switch."""
    f = equation.f if hold is None else equation.f.held(*hold)
    timeline = equation.timeline._replace(opening=state.opening, closing=place and place.closing)
    return equation._replace(f=f, timeline=timeline)


def shortest_step(equation: Equation, step: Step) -> Array:
    opening, closing = equation.timeline.bounds(step.segment)
    finest = max(1e-70, float(np.finfo(opening.dtype).tiny) ** 0.8)
    resolution = jnp.maximum(2 * slack(step.start), finest * (closing - opening))
    return jnp.maximum(equation.modes.shortest_step, resolution)


def step_gains(equation: Equation, step: Step, length: Array, share: Array | float) -> Array:
    """See `StageEquations.gains`."""
    jumps = step.length == 0
    points = (1 / radau_tableau(length.dtype).eigenvalues) * (1 / jnp.where(jumps, 1, length))
    gains = mode_sums.kernel_transform(equation.operator, points)
    if equation.dwells is not None:
        gains = dwell.with_outflow_gains(gains, equation.dwells.stays, equation.modes, points)
    jump = equation.jump()
    return gains if jump is None else jnp.where(jumps, share * jump, gains)


def stage_equations(
    equation: Equation,
    state: State,
    step: Step,
    share: Array | float = 1.0,
    past: Past | None = None,
) -> tuple[StageEquations, Pair]:
    """A step's equations, and the modes' responses over it.

    A step of length 0 is the jump y = y_before + κ (f(y) − f_before), with `share` of κ.
    """
    tableau = radau_tableau(state.y.dtype)
    timeline = equation.timeline
    opening, start, length = timeline.bounds(step.segment)[0], step.start, step.length
    response, history = mode_sums.recall(tableau, equation.modes, state.memory, length)
    elapsed = (opening - timeline.edges[0]) + (start + tableau.nodes * length)
    history += elapsed[:, None] * equation.dy0
    if (higher := equation.higher) is not None:
        history += elapsed[:, None] ** 2 * (higher[0] / 2 + elapsed[:, None] * higher[1] / 6)
    if (jump := equation.jump()) is not None:
        history = jnp.where(step.length == 0, state.y - share * jump * state.rate, history)
    times = timeline.stage_times(step, jnp.asarray(tableau.nodes))
    gains, factors = step_gains(equation, step, length, share), _factors(equation, elapsed[:, None])
    return StageEquations(equation.f, times, history, gains, past, factors), response


def _factors(equation: Equation, t: Array) -> Array | None:
    """b t^(b−1), as the slope of t (t + ε)^(b−1): that is finite at 0, and keeps the integral."""
    if (softening := equation.softening) is None:
        return None
    dimension = equation.operator.fractal_dimension()
    softened = t + softening
    return jnp.exp((dimension - 1) * jnp.log(softened)) * ((dimension * t + softening) / softened)


def past_for(
    equation: Equation, state: State, step: Step, place: Place | None, recalled: Recalled | None
) -> Past | None:
    if equation.lags is None or place is None or recalled is None or state.opening is None:
        return None
    return past_of(recalled, place.reading, equation.lags, state.opening, step, state.y)


def polynomial_of(equation: Equation, state: State, step: Step, values: Array) -> Polynomial:
    opening = equation.timeline.bounds(step.segment)[0]
    return Polynomial(opening, step.start, step.length, jnp.concatenate([state.y[None], values]))


def seen_by_f(polynomial: Polynomial, past: Past | None) -> Polynomial:
    """All that f reads along a step."""
    return (
        polynomial if past is None else polynomial._replace(values=past.seen(polynomial.values[1:]))
    )


def complete(
    equation: Equation,
    state: State,
    solved: SolvedStep,
    assembled: tuple[StageEquations, Pair],
    recalled: Recalled | None,
    rtol: float,
    again: bool = False,
) -> tuple[State, Polynomial, Array]:
    """The state after a step whose equations are `assembled`, the solution on it, and its rates.

    For `again`, see `differentiable_root`.
    """
    (equations, response), step, cut = assembled, solved.step, solved.cut
    values, stage_rates = differentiable_root(rtol, again, equations, solved.stages)
    polynomial = polynomial_of(equation, state, step, values)
    tableau = radau_tableau(values.dtype)
    remember = functools.partial(mode_sums.remember, tableau, equation.modes, state.memory)
    if cut is None:
        memory = remember(response, step.length, stage_rates)
        return State(memory, values[-1], stage_rates[-1], None), polynomial, stage_rates

    # The memory takes in the step's polynomial as far as the cut, wherever that moves.
    opening, place = polynomial.opening, solved.place
    closing = equation.timeline.next_edge(step.segment)
    if place is not None:
        closing = moving_closing(place, equation.events, equation.lags, opening, recalled, closing)
    shift = jnp.where(cut.closes, motion(closing - opening), 0)
    fraction = _moving_fraction(equation, seen_by_f(polynomial, equations.past), cut, shift)
    fraction = computed_once(fraction)
    rates = mix(computed_once(lagrange(tableau.nodes, fraction * tableau.nodes)), stage_rates)
    length, y = fraction * step.length, values_at(polynomial, fraction[None])[0]
    if place is not None:
        # Between two moments that fall together, a step of length 0 grows as they move apart.
        growth = jnp.where(step.length == 0, shift, 0)
        modes = equation.modes
        slope = jnp.where(modes.memoryless, modes.constant * rates[-1], place.arrival)
        length, y = length + growth, y + slope * growth
    end = opening + (step.start + length)
    at_edge = lax.stop_gradient(closing) + motion(end)
    opening = jnp.where(cut.closes, at_edge, jnp.where(cut.crosses, end, opening))
    after = State(remember(None, length, rates), y, rates[-1], opening)
    return _restarted(equation, after, entrants=False), polynomial, stage_rates


def _moving_fraction(equation: Equation, seen: Polynomial, cut: Cut, shift: Array) -> Array:
    """The cut's fraction, with the derivative that keeps it on its switch or its closing."""
    opening, start, length, _ = seen
    target = cut.fraction + shift / jnp.where(length > 0, length, jnp.inf)
    if (lead := cut.lead) is None:
        return target

    def miss(fraction: Array) -> Array:
        y = values_at(seen, fraction[None])[0]
        margins = equation.f.margins(opening + (start + fraction * length), y)
        margin = jnp.sum(jnp.where(np.arange(margins.size) == lead, margins, 0))
        return jnp.where(lead >= 0, margin, fraction - target)

    found, one = lax.stop_gradient(target), jnp.ones_like(target)
    return lax.custom_root(miss, found, lambda _, root: root, lambda line, x: x / line(one))


def after_events(equation: Equation, state: State, fires: Array | None) -> State:
    """An impulse adds to y, and leaves the memory of f as it is."""
    if equation.events is None or fires is None or state.opening is None:
        return state
    before = state.y if equation.dwells is None else state.y * ~equation.dwells.stays.carry_people
    y = equation.events.applied(fires, state.opening, before)
    memory = state.memory._replace(base=state.memory.base + (y - before))
    return _restarted(equation, state._replace(memory=memory, y=y), entrants=True)


def replay(
    equation: Equation,
    state: State,
    recalled: Recalled | None,
    solved: SolvedStep,
    rtol: float,
    again: bool,
) -> tuple[State, Polynomial, Array]:
    """`complete` and its events, for a step that has been taken, to differentiate it."""
    step, place = solved.step, solved.place
    equation = on_branch(on_piece(equation, step.segment), state, solved.hold, place)
    past = past_for(equation, state, step, place, recalled)
    assembled = stage_equations(equation, state, step, past=past)
    after, polynomial, rates = complete(equation, state, solved, assembled, recalled, rtol, again)
    return after_events(equation, after, place and place.fires), polynomial, rates


def defect(equation: Equation, state: State, step: Step, seen: Polynomial, ts: Array) -> Array:
    """D y − f at times within a step, given what f reads along it.

    D y(t) is the rate that a step ending at t would need, to give the values of the polynomial.
    """
    nodes = radau_tableau(ts.dtype).nodes

    def at(fraction: Array) -> Array:
        equations, _ = stage_equations(
            equation, state, step._replace(length=fraction * step.length)
        )
        values = values_at(seen, fraction * nodes)
        change = values[:, : state.y.size] - equations.history
        derivative = from_eigen(to_eigen(change) / equations.gains)
        derivative = derivative if equations.factors is None else derivative / equations.factors
        return derivative[-1] - equation.f(equations.times[-1], values[-1])

    # Nearer to the step's start, the division by the gains leaves only rounding error.
    return jax.vmap(at)(jnp.maximum(fractions_of(seen, ts), 1e-3))
