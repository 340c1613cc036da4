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
from fracjax.methods._radau.linear import Linearisation
from fracjax.methods._radau.modes import kernel_transform, mix
from fracjax.methods._radau.step import Equation
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import Step

# Without `atol`, a component keeps its relative accuracy down to this share of its peak.
_DEPTH = 1e-6
# A step this much shorter than its segment so far is taken to follow an undeclared jump or kink.
_RESTART_RATIO = 1000.0


class Sizes(NamedTuple):
    """How large each component has been."""

    peak: Array
    #: How far an estimate of its coming size may go: 0 unless it was 0 when the segment began.
    headroom: Array

    @classmethod
    def opening(cls, y: Array, peak: Array) -> "Sizes":
        largest = jnp.max(abs(y))
        return cls(peak, jnp.where(y == 0, jnp.where(largest > 0, largest, jnp.inf), 0))


class Outlook(NamedTuple):
    """What an error on this step does to the next output."""

    fading: Array
    #: The change in y there, per unit of error in the step's mean of f.
    lasting: Array
    #: By how much a component that starts at 0 will have grown.
    rise: Array
    #: The rounding error of each component.
    noise: Array


def look_ahead(
    equation: Equation,
    step: Step,
    wait: Array,
    linearisation: Linearisation,
    y: Array,
    peak: Array,
) -> Outlook:
    """The outlook from a step that starts `wait` before the next output."""
    length = jnp.where(step.length > 0, step.length, wait)
    wait = jnp.maximum(wait, length)
    age = jnp.minimum(jnp.minimum(step.start + length, _RESTART_RATIO * length), wait)
    points = 2 * equation.modes.growth + 1 / jnp.stack([wait, age, length])
    gains = abs(kernel_transform(equation.operator, points).real)
    damped = gains / (1 + gains * abs(linearisation.diagonal()[: y.size]))
    carried = jnp.where(equation.modes.memoryless, abs(y), peak)
    rounding = np.finfo(y.dtype).eps * (4 if y.dtype == np.float32 else 100)
    return Outlook(
        fading=age / wait,
        lasting=length / wait * damped[0],
        rise=damped[0] / damped[1],
        noise=rounding * (carried + 0.1 * damped[2] * linearisation.absolute_times(y)),
    )


def magnitude(values: Array) -> Array:
    return jnp.max(abs(values), axis=0)


def tolerance(size: Array, sizes: Sizes, outlook: Outlook, settings: Settings) -> Array:
    """The error allowed in components of this size, rounding apart."""
    size = jnp.maximum(size, jnp.minimum(size * outlook.rise, sizes.headroom))
    if settings.atol is None:
        floor = settings.rtol * _DEPTH * sizes.peak
    else:
        floor = jnp.asarray(settings.atol, size.dtype)
    return settings.rtol * size + floor + np.finfo(size.dtype).tiny


def fading_error(values: Array, outlook: Outlook) -> Array:
    last = radau_tableau(values.dtype).state_coefficients[-1:, 1:]
    return abs(mix(last, values[1:] - values[0])[0]) * outlook.fading


def lasting_error(rates: Array, outlook: Outlook) -> Array:
    coefficients = abs(mix(radau_tableau(rates.dtype).rate_coefficients, rates))
    stages = len(rates)
    last, earlier = coefficients[-1], jnp.max(coefficients[stages // 3 : stages // 2 + 1], axis=0)
    # The rule integrates twice the degree that it interpolates, so carry the decay that far.
    decay = last / (earlier + np.finfo(rates.dtype).tiny)
    return outlook.lasting * last * jnp.minimum(0.1, 2 * decay**2)
