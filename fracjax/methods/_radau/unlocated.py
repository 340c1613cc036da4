"""Noticing a jump in f that no switch announces, as from a loop or a sort inside f.

Error control gets the solution past such a jump, but the derivative would miss its movement.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.methods._radau.control import select
from fracjax.methods._radau.polynomial import Polynomial, values_at
from fracjax.methods._radau.timeline import slack

_HALVINGS = 24
# A jump can also fall between two steps, so this share of a step is searched around its start.
_SEAM = 1e-6


def passes_jump(
    f: Callable[[Array, Array], Array], polynomial: Polynomial, closing: Array, weights: Array
) -> Array:
    """Whether a change of f, of at least 1/`weights`, stays as large on ever shorter intervals."""
    opening, start, length, _ = polynomial

    def rates(fraction: Array) -> Array:
        t = opening + (start + fraction * length)
        t = jnp.clip(t, opening + slack(opening), closing - slack(closing))
        return weights * f(t, values_at(polynomial, fraction[None])[0])

    def size(ends: Array) -> Array:
        return jnp.max(abs(ends[1] - ends[0]))

    def persists(bracket: Array) -> Array:
        values = jax.vmap(rates)(bracket)
        least = jnp.maximum(size(values) / 10, 1)

        def halve(state: tuple) -> tuple:
            count, bracket, values = state
            middle = jnp.mean(bracket)
            rate = rates(middle)
            early = jnp.stack([bracket[0], middle]), jnp.stack([values[0], rate])
            late = jnp.stack([middle, bracket[1]]), jnp.stack([rate, values[1]])
            return count + 1, *select(size(early[1]) > size(late[1]), early, late)

        def unsettled(state: tuple) -> Array:
            return (state[0] < _HALVINGS) & (size(state[2]) > least)

        return lax.while_loop(unsettled, halve, (jnp.int32(0), bracket, values))[0] == _HALVINGS

    # On a segment's first step the solution itself is singular.
    brackets = jnp.array([[0, 1], [-_SEAM, _SEAM]], length.dtype)
    brackets = jnp.where(start > 0, brackets, jnp.array([0.01, 1], length.dtype))
    return (length > 0) & jnp.any(lax.map(persists, brackets))
