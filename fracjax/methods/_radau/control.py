"""Choosing where the next step lies."""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.methods._radau.step import Equation
from fracjax.methods._radau.tableau import stage_count
from fracjax.methods._radau.timeline import Step, entry

T = TypeVar("T")

_SAFETY = 0.85
_MOST_GROWTH = 8.0
# A jump whose continuation cannot advance by this much of its share has met a fold or a pole.
_LEAST_SHARE = 1e-9


def select(condition: Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


class Controller(NamedTuple):
    """The controller's state."""

    segment: Array
    start: Array
    #: The length to try next.
    length: Array
    #: The length that would just have met the tolerance on the last step; 0 if unknown.
    ideal: Array
    just_rejected: Array
    #: A jump is solved by continuation in κ: the share of κ done, and the next advance.
    share: Array
    advance: Array

    @property
    def jumping(self) -> Array:
        return self.share < 1

    @property
    def next_share(self) -> Array:
        return jnp.minimum(self.share + self.advance, 1)

    @property
    def stuck(self) -> Array:
        least = max(_LEAST_SHARE, np.finfo(self.share.dtype).eps)
        return self.jumping & (self.advance < least * jnp.maximum(self.share, least))


def wait_for_output(equation: Equation, segment: Array, start: Array, output: Array) -> Array:
    """The time from `start` to the next output, or to the segment's end if that comes first."""
    opening, closing = equation.timeline.bounds(segment)
    return (jnp.minimum(output, closing) - opening) - start


def open_segment(equation: Equation, segment: Array, output: Array, rtol: float) -> Controller:
    """The controller at the start of the first live segment from `segment` on."""
    segment = entry(equation.timeline.next_live, segment)
    zero = jnp.zeros_like(output)
    length = wait_for_output(equation, segment, zero, output) * min(0.1, 30 * math.sqrt(rtol))
    share = zero + (equation.operator.jump() is None)
    return Controller(segment, zero, length, zero, jnp.asarray(False), share, zero + 1)


def propose(equation: Equation, controller: Controller, max_step: Array) -> tuple[Step, Array]:
    """The next step, and whether it reaches the end of its segment."""
    opening, closing = equation.timeline.bounds(controller.segment)
    remaining = (closing - opening) - controller.start
    # The poles of the Radau rule must stay to the right of a growing kernel's hyperbola.
    longest = jnp.minimum(max_step, 1 / equation.modes.growth)
    length = jnp.minimum(jnp.maximum(controller.length, equation.modes.shortest_step), longest)
    closes = (1.05 * length >= remaining) & ~controller.jumping
    length = jnp.where(controller.jumping, 0, jnp.where(closes, remaining, length))
    return Step(controller.segment, controller.start, length), closes


def after_step(
    controller: Controller, step: Step, error: Array, wait: Array, shortest: Array
) -> Controller:
    """The controller after a step with this error, which is NaN if Newton's iteration failed."""
    h, first = step.length, step.start == 0
    log_error = jnp.log(jnp.maximum(error, 1e-30))
    ideal = h * jnp.exp(-log_error / (stage_count(h.dtype) + 1))
    # Away from a singularity the ideal length grows with the distance, so follow its trend.
    distance_growth = 1 + h / jnp.where(first, 1, step.start)
    trend = jnp.where(
        controller.ideal > 0, jnp.clip(ideal / controller.ideal, 0.7, distance_growth), 1
    )
    longer = jnp.minimum(
        _SAFETY * ideal * trend, h * jnp.where(controller.just_rejected, 2, _MOST_GROWTH)
    )
    accepted = controller._replace(
        start=step.start + h,
        length=longer,
        ideal=jnp.where(first, 0, ideal),
        just_rejected=jnp.asarray(False),
    )

    # On a singularity the error falls far more slowly than the method's order promises.
    singular = first | controller.just_rejected
    factor = jnp.where(singular, 0.6 * jnp.exp(-log_error / 2), _SAFETY * ideal / h)
    shorter = h * jnp.where(jnp.isnan(error), 0.3, jnp.clip(factor, 0.05, 0.8))
    # Jumps that f hides tend to fall on output times; a step that ends there gets past them.
    lands = (error > 100) & ~first & (wait < 0.9 * h) & (wait > shortest)
    rejected = controller._replace(
        length=jnp.where(lands, wait, shorter), just_rejected=jnp.asarray(True)
    )
    return select(error <= 1, accepted, rejected)


def after_jump(controller: Controller, solved: Array) -> Controller:
    return controller._replace(
        share=jnp.where(solved, controller.next_share, controller.share),
        advance=(controller.next_share - controller.share) * jnp.where(solved, 2, 0.25),
    )


def is_soaring(before: Array, after: Array, peak: Array, step: Step) -> Array:
    """Whether a component is setting records on a time scale far below the time elapsed."""
    climbs = (abs(after) >= peak) & (abs(after) > 1.002 * abs(before)) & (before != 0)
    return jnp.any(climbs) & (step.length < 0.05 * step.start)
