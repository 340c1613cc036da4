"""Differentiation rules for elementwise functions that loop until they are done."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero


@jax.custom_jvp
def pinned(value: Array, carrier: Array) -> Array:
    """`value`, with the derivatives of `carrier`, a less accurate form of the same thing."""
    return value


@pinned.defjvp
def _pinned_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return pinned(*primals), tangents[1]


def elementwise(function: Callable[..., Any], smooth: Callable[..., Any] | None = None) -> Any:
    """Make an analytic, elementwise function differentiable in both modes, to any order.

    Its partial derivatives are found in forward mode, which passes through `while_loop` and
    stores nothing. They are taken from `smooth`, if that is given.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def with_partials(*args: Array) -> tuple[Any, list[Any]]:
            def of_moving(*values: Array) -> Any:
                given = dict(zip(moving, values, strict=True))
                return (smooth or function)(*(given.get(k, arg) for k, arg in enumerate(args)))

            def along(direction: Array) -> Any:
                values = [args[k] for k in moving]
                steps = [jnp.full_like(value, direction[k]) for k, value in enumerate(values)]
                return jax.jvp(of_moving, values, steps)

            value, stacked = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(moving)))
            return value, [jax.tree.map(lambda x, k=k: x[k], stacked) for k in range(len(moving))]

        value, partials = elementwise(with_partials)(*primals)
        change = jax.tree.map(
            lambda *slopes: sum(s * tangents[k] for s, k in zip(slopes, moving, strict=True)),
            *partials,
        )
        return (value if smooth is None else wrapped(*primals)), change

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
