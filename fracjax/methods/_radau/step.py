"""One step as a differentiable map, given where it lies and the root of its equations."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._operators.symbols import Operator
from fracjax.methods._radau import modes as mode_sums
from fracjax.methods._radau.modes import Memory, Pair
from fracjax.methods._radau.stages import (
    StageEquations,
    Stages,
    differentiable_root,
    from_eigen,
    to_eigen,
)
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import Step, Timeline, clip_value, entry, slack


class Equation(NamedTuple):
    """A problem, made ready for stepping."""

    #: `Rates`; within a step, the `Branch` on which its switches are held.
    f: Any
    y0: Array
    dy0: Array
    operator: Operator
    timeline: Timeline
    #: `Modes`, built inside the loop's program so that they move with the operator's numbers.
    modes: Any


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


class Polynomial(NamedTuple):
    """The solution on one step: a polynomial through `values`, at the start and the stages."""

    opening: Array
    start: Array
    length: Array
    values: Array


def initial_state(equation: Equation, cuts: bool) -> State:
    y0, opening = equation.y0, equation.timeline.edges[0] if cuts else None
    return State(mode_sums.empty_memory(equation.modes, y0), y0, jnp.zeros_like(y0), opening)


def on_branch(equation: Equation, state: State, hold: Hold | None) -> Equation:
    """The equation as one step sees it: smooth, with time counted from the last switch."""
    f = equation.f if hold is None else equation.f.held(*hold)
    return equation._replace(f=f, timeline=equation.timeline._replace(opening=state.opening))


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
    jump = equation.operator.jump()
    return gains if jump is None else jnp.where(jumps, share * jump, gains)


def stage_equations(
    equation: Equation, state: State, step: Step, share: Array | float = 1.0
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
    if (jump := equation.operator.jump()) is not None:
        history = jnp.where(step.length == 0, state.y - share * jump * state.rate, history)
    times = timeline.stage_times(step, jnp.asarray(tableau.nodes))
    return StageEquations(
        equation.f, times, history, step_gains(equation, step, length, share)
    ), response


def polynomial_of(equation: Equation, state: State, step: Step, values: Array) -> Polynomial:
    opening = equation.timeline.bounds(step.segment)[0]
    return Polynomial(opening, step.start, step.length, jnp.concatenate([state.y[None], values]))


def complete(
    equation: Equation,
    state: State,
    solved: SolvedStep,
    assembled: tuple[StageEquations, Pair],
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
    timeline, opening = equation.timeline, polynomial.opening
    next_edge = entry(timeline.edges, entry(timeline.next_live, step.segment + 1))
    fraction = _moving_fraction(equation, polynomial, cut, next_edge)
    rates = mode_sums.mix(_lagrange(tableau.nodes, fraction * tableau.nodes), stage_rates)
    length = fraction * step.length
    end = opening + (step.start + length)
    at_edge = lax.stop_gradient(next_edge) + _motion(end)
    opening = jnp.where(cut.closes, at_edge, jnp.where(cut.crosses, end, opening))
    y = values_at(polynomial, fraction[None])[0]
    return State(remember(None, length, rates), y, rates[-1], opening), polynomial, stage_rates


def _motion(x: Array) -> Array:
    """0, with the derivative of x."""
    return x - lax.stop_gradient(x)


def _moving_fraction(
    equation: Equation, polynomial: Polynomial, cut: Cut, next_edge: Array
) -> Array:
    """The cut's fraction, with the derivative that keeps it on its switch or its break."""
    opening, start, length, _ = polynomial
    shift = _motion(next_edge - opening) / jnp.where(cut.closes, length, 1)
    target = cut.fraction + jnp.where(cut.closes, shift, 0)
    if (lead := cut.lead) is None:
        return target

    def miss(fraction: Array) -> Array:
        y = values_at(polynomial, fraction[None])[0]
        margins = equation.f.margins(opening + (start + fraction * length), y)
        margin = jnp.sum(jnp.where(np.arange(margins.size) == lead, margins, 0))
        return jnp.where(lead >= 0, margin, fraction - target)

    found, one = lax.stop_gradient(target), jnp.ones_like(target)
    return lax.custom_root(miss, found, lambda _, root: root, lambda line, x: x / line(one))


def replay(
    equation: Equation, state: State, solved: SolvedStep, rtol: float, again: bool
) -> tuple[State, Polynomial, Array]:
    """`complete` for a step that has been taken, to differentiate it."""
    equation = on_branch(equation, state, solved.hold)
    assembled = stage_equations(equation, state, solved.step)
    return complete(equation, state, solved, assembled, rtol, again)


def _lagrange(nodes: np.ndarray, fractions: Array) -> Array:
    """The Lagrange polynomials of these nodes, with shape (fractions, nodes)."""
    others = np.stack([np.roll(nodes, shift) for shift in range(1, nodes.size)])
    factors = fractions[:, None, None] - others
    products = functools.reduce(jnp.multiply, jnp.unstack(factors, axis=1))
    return products * (1 / np.prod(nodes - others, axis=0))


def lagrange_weights(fractions: Array) -> Array:
    """The weight of each of a step's values at these fractions of it: (fractions, values)."""
    nodes = np.r_[0, radau_tableau(fractions.dtype).nodes].astype(fractions.dtype)
    return _lagrange(nodes, fractions)


def values_at(polynomial: Polynomial, fractions: Array) -> Array:
    # As an increment, so that a component that stands still is read exactly.
    values = polynomial.values
    return values[0] + mode_sums.mix(lagrange_weights(fractions), values - values[0])


def _fractions(polynomial: Polynomial, ts: Array) -> Array:
    return clip_value(((ts - polynomial.opening) - polynomial.start) / polynomial.length, 0, 1)


def interpolate(polynomial: Polynomial, ts: Array) -> Array:
    return values_at(polynomial, _fractions(polynomial, ts))


def defect(
    equation: Equation, state: State, step: Step, polynomial: Polynomial, ts: Array
) -> Array:
    """D y − f at times within a step.

    D y(t) is the rate that a step ending at t would need, to give the values of the polynomial.
    """
    nodes = radau_tableau(ts.dtype).nodes

    def at(fraction: Array) -> Array:
        equations, _ = stage_equations(
            equation, state, step._replace(length=fraction * step.length)
        )
        values = values_at(polynomial, fraction * nodes)
        derivative = from_eigen(to_eigen(values - equations.history) / equations.gains)
        return derivative[-1] - equation.f(equations.times[-1], values[-1])

    # Nearer to the step's start, the division by the gains leaves only rounding error.
    return jax.vmap(at)(jnp.maximum(_fractions(polynomial, ts), 1e-3))
