"""Error control for derivatives.

A mesh that suits the solution need not suit its derivative: at order 1 the solution is smooth and
its derivative in the order is not, and an equilibrium is flat however fast its neighbours part.
So a pass that computes derivatives also carries one tangent, in a fixed direction that mixes all
the inputs being differentiated, and keeps that accurate too.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax.methods._base import Settings
from fracjax.methods._radau import error
from fracjax.methods._radau.error import ErrorWeights
from fracjax.methods._radau.lanes import magnitude
from fracjax.methods._radau.step import Equation, State, initial_state

# Derivatives are held to this multiple of `rtol`, relative to their largest value.
_LOOSENING = 10.0
# A lag's derivative reads the slopes of earlier polynomials, which meet less closely than they do.
_WITH_LAGS = 30.0
# A spike in the tangent that is briefer than this share of the span counts only by its area.
_BRIEF = 1e-3

#: Values for some of a tree's leaves, by their index.
Leaves = dict[int, Array]


def with_leaves(equation: Equation, changed: Leaves) -> Equation:
    leaves, structure = jax.tree.flatten(equation)
    return jax.tree.unflatten(structure, [changed.get(*numbered) for numbered in enumerate(leaves)])


def some_leaves(equation: Equation, indices: Iterable[int]) -> Leaves:
    leaves = jax.tree.leaves(equation)
    return {index: leaves[index] for index in indices}


def mixed_direction(inputs: Leaves, members: bool = False) -> Leaves:
    """A relative change of every input, irregular enough that no two cancel.

    With a first axis of `members`, it is the same for each.
    """
    draw = np.random.default_rng(0).uniform
    return {
        index: jnp.where(x == 0, 1, abs(x)) * np.asarray(draw(0.3, 1, x.shape[members:]), x.dtype)
        for index, x in inputs.items()
    }


def tolerance(size: Array, peak: Array, error_weights: ErrorWeights, settings: Settings) -> Array:
    """The error allowed in a tangent of this size."""
    relative = error.tolerance(size, peak, settings._replace(atol=0.0))
    return _LOOSENING * (relative + 4 * error_weights.noise)


def is_spike(values: Array) -> Array:
    """Where two jumps part, the tangent is t^(order − 1), whose height is no scale for errors."""
    return abs(values[1]) > 1.5 * abs(values[-1])


class Probe(NamedTuple):
    tangent: State
    peak: Array

    @classmethod
    def start(cls, equation: Equation, direction: Leaves, cuts: bool) -> "Probe":
        _, tangent = jax.jvp(
            lambda changed: initial_state(with_leaves(equation, changed), cuts),
            (some_leaves(equation, direction),),
            (direction,),
        )
        return cls(tangent, abs(tangent.y))

    def follow(
        self,
        step: Callable[..., tuple],
        equation: Equation,
        direction: Leaves,
        state: State,
        *others: tuple[Any, Any],
    ) -> tuple[Any, Any, Any]:
        """What a step returns, with the tangent of its first part between the two.

        `others` are its further arguments, each with its tangent.
        """

        def moved(changed: Leaves, *arguments: Any) -> tuple:
            return step(with_leaves(equation, changed), *arguments)

        pairs = (some_leaves(equation, direction), direction), (state, self.tangent), *others
        primals, tangents = zip(*pairs, strict=True)
        return jax.jvp(moved, primals, tangents, has_aux=True)

    def judge(
        self,
        tangent: State,
        values: Array,
        error_weights: ErrorWeights,
        settings: Settings,
        share: Array,
        lagged: bool = False,
    ) -> tuple["Probe", Array]:
        """The probe after a step with these tangents, and its error over what is allowed.

        `share` is the step's share of the span.
        """
        height, spike = magnitude(values), is_spike(values)
        area = height * jnp.minimum(share / _BRIEF, 1)
        lasting = jnp.maximum(self.peak, jnp.where(abs(values[1]) > abs(values[-1]), area, height))
        peak = jnp.where(spike, lasting, jnp.maximum(self.peak, height))
        size = jnp.where(spike, peak, peak * jnp.maximum(error_weights.rise, 1))
        allowed = (_WITH_LAGS if lagged else 1) * tolerance(size, peak, error_weights, settings)
        excess = jnp.max(error.fading_error(values, error_weights) / allowed)
        # Once the tangent is lost the derivative is NaN too, and there is nothing left to steer.
        was_lost = ~jnp.all(jnp.isfinite(self.peak))
        excess = jnp.where(jnp.all(jnp.isfinite(values)), excess, jnp.nan)
        return Probe(tangent, lasting), jnp.where(was_lost, 0, excess)
