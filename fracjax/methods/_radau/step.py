"""One step as a differentiable map, given where it lies and the root of its equations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
from fracjax.methods._radau.timeline import Step, Timeline, clip_value, slack


class Equation(NamedTuple):
    """A problem, made ready for stepping."""

    f: Callable[[Array, Array], Array]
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


class Polynomial(NamedTuple):
    """The solution on one step: a polynomial through `values`, at the start and the stages."""

    opening: Array
    start: Array
    length: Array
    values: Array


def initial_state(equation: Equation) -> State:
    y0 = equation.y0
    return State(mode_sums.empty_memory(equation.modes, y0), y0, jnp.zeros_like(y0))


def shortest_step(equation: Equation, step: Step) -> Array:
    opening, closing = equation.timeline.bounds(step.segment)
    finest = max(1e-70, float(np.finfo(opening.dtype).tiny) ** 0.8)
    resolution = jnp.maximum(2 * slack(step.start), finest * (closing - opening))
    return jnp.maximum(equation.modes.shortest_step, resolution)


def step_gains(equation: Equation, step: Step, length: Array, share: Array | float) -> Array:
    """See `StageEquations.gains`. `length` is the step's, with its derivative."""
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
    opening, start, length = timeline.place(step)
    response, history = mode_sums.recall(tableau, equation.modes, state.memory, length)
    elapsed = (opening - timeline.edges[0]) + (start + tableau.nodes * length)
    history += elapsed[:, None] * equation.dy0
    if (jump := equation.operator.jump()) is not None:
        history = jnp.where(step.length == 0, state.y - share * jump * state.rate, history)
    times = timeline.stage_times(step, jnp.asarray(tableau.nodes))
    return StageEquations(
        equation.f, times, history, step_gains(equation, step, length, share)
    ), response


def complete(
    equation: Equation,
    state: State,
    step: Step,
    assembled: tuple[StageEquations, Pair],
    root: Stages,
    rtol: float,
) -> tuple[State, Polynomial]:
    """The state after a step whose equations are `assembled`, and the solution on it."""
    equations, response = assembled
    values, rates = differentiable_root(rtol, equations, root)
    opening, start, length = equation.timeline.place(step)
    tableau = radau_tableau(values.dtype)
    memory = mode_sums.remember(tableau, equation.modes, state.memory, response, length, rates)
    polynomial = Polynomial(opening, start, length, jnp.concatenate([state.y[None], values]))
    return State(memory, values[-1], rates[-1]), polynomial


def replay(
    equation: Equation, state: State, step: Step, root: Stages, rtol: float
) -> tuple[State, Polynomial]:
    """A step again, to differentiate it."""
    return complete(equation, state, step, stage_equations(equation, state, step), root, rtol)


def lagrange_weights(fractions: Array) -> Array:
    """The weight of each of a step's values at these fractions of it: (fractions, values)."""
    nodes = np.r_[0, radau_tableau(fractions.dtype).nodes].astype(fractions.dtype)
    weights = jnp.ones((), fractions.dtype)
    for shift in range(1, nodes.size):
        others = np.roll(nodes, shift)
        weights = weights * ((fractions[:, None] - others) * (1 / (nodes - others)))
    return weights


def _fractions(polynomial: Polynomial, ts: Array) -> Array:
    return clip_value(((ts - polynomial.opening) - polynomial.start) / polynomial.length, 0, 1)


def interpolate(polynomial: Polynomial, ts: Array) -> Array:
    return mode_sums.mix(lagrange_weights(_fractions(polynomial, ts)), polynomial.values)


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
        values = mode_sums.mix(lagrange_weights(fraction * nodes), polynomial.values)
        derivative = from_eigen(to_eigen(values - equations.history) / equations.gains)
        return derivative[-1] - equation.f(equations.times[-1], values[-1])

    # Nearer to the step's start, the division by the gains leaves only rounding error.
    return jax.vmap(at)(jnp.maximum(_fractions(polynomial, ts), 1e-3))
