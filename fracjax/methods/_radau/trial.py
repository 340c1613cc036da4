"""A step's stages, solved and not yet judged. Nothing here is differentiated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fracjax.methods._base import Settings
from fracjax.methods._radau import dwell, error
from fracjax.methods._radau.error import ErrorWeights, Sizes
from fracjax.methods._radau.lanes import magnitude
from fracjax.methods._radau.linear import linearise
from fracjax.methods._radau.modes import kernel_transform
from fracjax.methods._radau.newton import Iterate
from fracjax.methods._radau.past import Past
from fracjax.methods._radau.polynomial import Polynomial
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.stages import StageEquations, Stages, find_root
from fracjax.methods._radau.step import Equation, State, polynomial_of, seen_by_f
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import Step

# A lag reads y anywhere, so an error must have faded within this share of the longest lag.
_ECHO_WAIT = 1e-4
#: No wait for a moment or an echo counts as less than this share of the span.
LEAST_WAIT = 1e-7


class Guess(NamedTuple):
    """Newton starts from anchor + slope · (time into the step)."""

    anchor: Array
    slope: Array

    def at_stages(self, step: Step) -> Array:
        nodes = radau_tableau(self.anchor.dtype).nodes
        return self.anchor + self.slope * (step.length * nodes[:, None])


class Trial(NamedTuple):
    equation: Equation
    before: State
    step: Step
    #: The time from the step's start to the next output.
    wait: Array
    sizes: Sizes
    stages: Stages
    convergence: Iterate
    weights: ErrorWeights
    past: Past | None

    @property
    def seen(self) -> Polynomial:
        return seen_by_f(self.polynomial, self.past)

    def for_all_seen(self, sizes: Array) -> Array:
        """A size for each component, repeated for each lag."""
        if self.past is None:
            return sizes
        return jnp.append(jnp.tile(sizes, 1 + self.past.early.size), 0 * self.past.early)

    @property
    def polynomial(self) -> Polynomial:
        return polynomial_of(self.equation, self.before, self.step, self.stages.values)

    def errors(self, settings: Settings) -> tuple[Array, Array]:
        """The error of each component over the step, and the error that it is allowed."""
        values, rates = self.polynomial.values, self.stages.rates
        return error.assess(values, rates, self.before.rate, self.sizes, self.weights, settings)

    def resolution(self, settings: Settings) -> Array:
        """The error allowed in y as it is now, with no allowance for its growth."""
        size = magnitude(self.polynomial.values)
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
    anchor, first = guess.anchor, guess.at_stages(step)
    middle = len(first) // 2
    rate = equations.near_stage(middle, first)
    linearisation = linearise(rate, first[middle], equations.gains, rules.bandwidth)
    patience, span = wait, equation.timeline.span
    if equation.lags is not None:
        patience = jnp.minimum(
            wait, jnp.maximum(_ECHO_WAIT * jnp.max(equation.lags), LEAST_WAIT * span)
        )
    # Above order 1 the terms that the history sums outgrow the solution.
    memory = before.memory
    slowest = equation.modes.inexact * memory.for_all(jnp.sum(abs(memory.modes.re[:, :1]), axis=1))
    ahead, diagonal = error.kernel_weights(equation, step, patience), linearisation.diagonal()
    weights = error.weigh_errors(
        ahead,
        diagonal[: anchor.size],
        linearisation.absolute_times(anchor),
        anchor,
        jnp.maximum(sizes.peak, slowest),
        rules.settings.rtol,
    )
    # A steep kernel smooths the error in f out of y's last coefficient, so every step counts it.
    weights = weights._replace(opens=jnp.maximum(weights.opens, 0.2 * equation.modes.steep))
    damping = abs(diagonal[: anchor.size])
    if equations.factors is not None:
        # A fractal dimension's pole damps nothing for long, and its errors, of one sign, add up.
        damping *= (ahead.fading * patience / span) ** (1 - equation.operator.fractal_dimension())
        weights = weights._replace(
            lasting=25 * ahead.share * ahead.gains[0] / (1 + ahead.gains[0] * damping)
        )
    growth = error.later_growth(equation.modes, ahead.gains[0], damping)
    weights = weights._replace(lasting=weights.lasting * growth)
    if equation.dwells is not None:
        stays, signals = equation.dwells.stays, abs(rate(first[middle]))
        floor = dwell.noise(stays, sizes.peak, signals, step.length, rules.settings.rtol)
        # It passes on to what f computes from those components, which may have other units.
        passed = linearisation.absolute_times(floor) * ahead.gains[2]
        passed /= 1 + ahead.gains[2] * abs(diagonal[: anchor.size])
        noise = weights.noise + jnp.maximum(floor, passed)
        weights = weights._replace(noise=noise, judged=~stays.carry_people)

    def allowed(values: Array) -> Array:
        size = jnp.maximum(magnitude(values), abs(anchor))
        return error.newton_tolerance(size, sizes, weights, rules.settings)

    stages, convergence = find_root(equations, first, linearisation, allowed)
    return Trial(equation, before, step, wait, sizes, stages, convergence, weights, equations.past)
