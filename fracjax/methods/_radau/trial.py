"""A step's stages, solved and not yet judged. Nothing here is differentiated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fracjax.methods._base import Settings
from fracjax.methods._radau import error
from fracjax.methods._radau.error import ErrorWeights, Sizes
from fracjax.methods._radau.linear import linearise
from fracjax.methods._radau.modes import kernel_transform
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.stages import Convergence, StageEquations, Stages, newton
from fracjax.methods._radau.step import Equation, Polynomial, State, polynomial_of
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import Step


class Guess(NamedTuple):
    """Newton starts from anchor + slope · (time into the step)."""

    anchor: Array
    slope: Array


class Trial(NamedTuple):
    equation: Equation
    before: State
    step: Step
    #: The time from the step's start to the next output.
    wait: Array
    sizes: Sizes
    stages: Stages
    convergence: Convergence
    weights: ErrorWeights

    @property
    def polynomial(self) -> Polynomial:
        return polynomial_of(self.equation, self.before, self.step, self.stages.values)

    def errors(self, settings: Settings) -> tuple[Array, Array]:
        """The error of each component over the step, and the error that it is allowed."""
        values, rates = self.polynomial.values, self.stages.rates
        return error.assess(values, rates, self.before.rate, self.sizes, self.weights, settings)

    def resolution(self, settings: Settings) -> Array:
        """The error allowed in y as it is now, with no allowance for its growth."""
        size = error.magnitude(self.polynomial.values)
        return error.tolerance(size, self.sizes.peak, settings) + 4 * self.weights.noise

    def gain(self) -> Array:
        """The change in y that a unit of f makes over the span."""
        point = 2 * self.equation.modes.growth + 1 / self.equation.timeline.span
        return abs(kernel_transform(self.equation.operator, point[None])[0].real)


def solve_stages(
    equation: Equation,
    before: State,
    step: Step,
    wait: Array,
    equations: StageEquations,
    guess: Guess,
    sizes: Sizes,
    rules: Rules,
) -> Trial:
    nodes, anchor = radau_tableau(wait.dtype).nodes, guess.anchor
    first = anchor + guess.slope * (step.length * nodes[:, None])
    middle = nodes.size // 2
    linearisation = linearise(
        lambda y: equations.f(equations.times[middle], y),
        first[middle],
        equations.gains,
        rules.bandwidth,
    )
    # Above order 1 the terms that the history sums outgrow the solution.
    slowest = jnp.where(equation.modes.growth > 0, 0, abs(before.memory.modes.re[:, 0]))
    weights = error.weigh_errors(
        error.kernel_weights(equation, step, wait),
        linearisation.diagonal()[: anchor.size],
        linearisation.absolute_times(anchor),
        anchor,
        jnp.maximum(sizes.peak, slowest),
        rules.settings.rtol,
    )

    def allowed(values: Array) -> Array:
        size = jnp.maximum(error.magnitude(values), abs(anchor))
        return error.newton_tolerance(size, sizes, weights, rules.settings)

    stages, convergence = newton(equations, linearisation, first, allowed)
    return Trial(equation, before, step, wait, sizes, stages, convergence, weights)
