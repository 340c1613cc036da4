"""How large a step's error is, as a multiple of what is allowed.

The estimate is the last Legendre coefficient of the step's polynomial. A solution behaves like t^a
after t0 and after each break, which no polynomial follows; but an error made long before the next
output mostly fades by then. So the estimate is relaxed by the step's distance from that output,
and a second estimate bounds the part that does not fade: the error in the integral of f.
The constants were set by experiment on benchmarks/reliability.py.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.methods._base import Settings
from fracjax.methods._radau.lanes import magnitude, mix
from fracjax.methods._radau.modes import Modes, kernel_transform
from fracjax.methods._radau.step import Equation, shortest_step
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import Step

# Without `atol`, a component keeps its relative accuracy down to this share of its peak.
_DEPTH = 1e-6
# Newton's error does not fade, so it gets this share of the tolerance.
_NEWTON_SHARE = 0.01
# The modes' own error, as a share of `rtol`, parts one step's end from the next one's start.
_MISMATCH = 5e-5
# A step this much shorter than its segment so far is taken to follow an undeclared jump or kink.
_RESTART_RATIO = 1000.0


class Sizes(NamedTuple):
    """How large each component has been."""

    peak: Array
    #: How far an estimate of its coming size may go: 0 unless it was 0 when the segment began.
    headroom: Array

    @classmethod
    def opening(cls, y: Array, peak: Array) -> "Sizes":
        largest = magnitude(y)
        return cls(peak, jnp.where(y == 0, jnp.where(largest > 0, largest, jnp.inf), 0))


class ErrorWeights(NamedTuple):
    """What an error on this step does to the next output."""

    fading: Array
    #: The change in y there, per unit of error in the step's mean of f.
    lasting: Array
    #: By how much a component that starts at 0 will have grown.
    rise: Array
    #: The error of each component that no shorter step would remove.
    noise: Array
    #: The share of the step before its first stage, where a jump in f could hide.
    blind: Array
    #: How far f is taken to be singular: 1 on the first step after an opening.
    opens: Array
    #: Which components' errors count, if not all. An outflow's shows in the state that it leaves.
    judged: np.ndarray | None = None

    def where_judged(self, errors: Array) -> Array:
        return errors if self.judged is None else jnp.where(self.judged, errors, 0)


class KernelWeights(NamedTuple):
    """The part of the error weights that depends on the times and the operator alone."""

    fading: Array
    #: The step's share of the wait.
    share: Array
    #: The kernel's integral over the wait, over the age of the segment and over the step.
    gains: Array
    memoryless: Array
    blind: Array
    opens: Array


def kernel_weights(equation: Equation, step: Step, wait: Array) -> KernelWeights:
    """The kernel weights of a step that starts `wait` before the next output."""
    length = jnp.where(step.length > 0, step.length, wait)
    wait = jnp.maximum(wait, length)
    age = jnp.minimum(jnp.minimum(step.start + length, _RESTART_RATIO * length), wait)
    points = 2 * equation.modes.growth + 1 / jnp.stack([wait, age, length])
    gains = abs(kernel_transform(equation.operator, points).real)
    # A jump at a step's very start does no harm, and must not drive the step below its least.
    watched = (step.start > 0) & (step.length > 100 * shortest_step(equation, step))
    blind = watched * radau_tableau(wait.dtype).nodes[0]
    opens = (step.start == 0).astype(wait.dtype)
    return KernelWeights(age / wait, length / wait, gains, equation.modes.memoryless, blind, opens)


def weigh_errors(
    ahead: KernelWeights, diagonal: Array, flux: Array, y: Array, past: Array, rtol: float
) -> ErrorWeights:
    """The weights, given the Jacobian J's diagonal, the flux |J| |y| and the history's size."""
    damped = ahead.gains / (1 + ahead.gains * abs(diagonal))
    rounding = np.finfo(y.dtype).eps * (4 if y.dtype == np.float32 else 100)
    carried = jnp.where(ahead.memoryless, rounding * abs(y), (rounding + _MISMATCH * rtol) * past)
    return ErrorWeights(
        fading=ahead.fading,
        lasting=ahead.share * damped[0],
        rise=damped[0] / damped[1],
        noise=carried + 0.1 * rounding * damped[2] * flux,
        blind=ahead.blind,
        opens=ahead.opens,
    )


def later_growth(modes: Modes, gain: Array, damping: Array) -> Array | float:
    """By how much an error in f outgrows its size after the wait, over which the `gain` is taken.

    Above order 1 the kernel rises, and so does the error, until the span ends or f turns it back.
    """
    if modes.order is None or modes.whole_gain is None:
        return 1.0
    reached = jnp.maximum(jnp.minimum(modes.whole_gain, 1 / damping) / gain, 1)
    return jnp.where(modes.order > 1, reached ** (1 - 1 / jnp.maximum(modes.order, 1)), 1)


def largest_state(dtype: np.dtype) -> float:
    """A solution past this size has blown up."""
    return float(np.finfo(dtype).max) ** 0.75


def tolerance(size: Array, peak: Array, settings: Settings) -> Array:
    """The error allowed in components of this size, rounding apart."""
    if settings.atol is None:
        floor = settings.rtol * _DEPTH * peak
    else:
        floor = jnp.asarray(settings.atol, size.dtype).reshape(-1, *[1] * (size.ndim - 1))
    return settings.rtol * size + floor + np.finfo(size.dtype).tiny


def newton_tolerance(
    size: Array, sizes: Sizes, error_weights: ErrorWeights, settings: Settings
) -> Array:
    share = _NEWTON_SHARE * tolerance(size, sizes.peak, settings)
    return share + error_weights.noise + 8 * jnp.finfo(size.dtype).eps * size + 1e-37


def assess(
    values: Array,
    rates: Array,
    rate_before: Array,
    sizes: Sizes,
    error_weights: ErrorWeights,
    settings: Settings,
) -> tuple[Array, Array]:
    """The error of each component over a step, and the error that it is allowed."""
    coming = jnp.minimum(abs(values[-1] - values[0]) * error_weights.rise, sizes.headroom)
    size = jnp.maximum(magnitude(values), coming)
    allowed = tolerance(size, sizes.peak, settings) + 4 * error_weights.noise
    lasting = lasting_error(rates, rate_before, error_weights)
    return jnp.maximum(fading_error(values, error_weights), lasting), allowed


def fading_error(values: Array, error_weights: ErrorWeights) -> Array:
    last = radau_tableau(values.dtype).state_coefficients[-1:, 1:]
    return error_weights.where_judged(
        abs(mix(last, values[1:] - values[0])[0]) * error_weights.fading
    )


def lasting_error(rates: Array, rate_before: Array, error_weights: ErrorWeights) -> Array:
    stages, rows = len(rates), radau_tableau(rates.dtype).rate_coefficients
    at_start = ((-1) ** np.arange(stages) @ rows).astype(rows.dtype)
    read = mix(np.vstack([at_start, rows[-1], rows[stages // 3 : stages // 2 + 1]]), rates)
    last, earlier = abs(read[1]), magnitude(read[2:])
    # The rule integrates twice the degree that it interpolates, so carry the decay that far.
    decay = last / (earlier + np.finfo(rates.dtype).tiny)
    # A smooth f meets the last step's to within a few times its last coefficient.
    hidden = error_weights.blind * (abs(read[0] - rate_before) - 10 * last)
    # For a power of the time since the opening, the error is up to 7 · decay · last.
    singular = error_weights.opens * jnp.minimum(1, 7 * decay)
    share = jnp.maximum(jnp.minimum(0.1, 2 * decay**2), singular)
    return error_weights.where_judged(error_weights.lasting * jnp.maximum(last * share, hidden))
