"""One schedule, followed by the host or compiled.

Under a trace its loops become part of the caller's program. Otherwise the host follows them, and
each stage is a program of its own, which is compiled only once a member needs it.
"""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import jax
import numpy as np
from jax import Array, lax

from fracjax._batch.problems import Problems
from fracjax._jax.compiler import batch_options
from fracjax._jax.lapack import one_matrix_at_a_time
from fracjax._jax.placement import on_cpu
from fracjax._jax.single_kernel import as_single_kernel
from fracjax._jax.stored import stored_jit
from fracjax._jax.tracing import under_trace

T = TypeVar("T")


class Source(Protocol):
    """A pytree from which a stage gets the members' problems."""

    @property
    def size(self) -> int: ...

    def problems(self) -> Problems: ...

    def take(self, index: np.ndarray) -> Self: ...


def stage(*static: int, updates: tuple[int, ...] = ()) -> Callable[[Callable[..., T]], Any]:
    """The arguments that a stage `updates` are given up to it."""
    return stored_jit(
        *static,
        options=batch_options,
        donated=updates,
        inlined=True,
        outermost=lambda function: one_matrix_at_a_time(function) if on_cpu() else function,
    )


def repeat(goes_on: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`goes_on` only picks a flag out of the state."""
    if under_trace():
        return lax.while_loop(goes_on, body, state)
    while goes_on(state):
        state = body(state)
    return state


def may_hold(flag: Array) -> bool:
    """Whether stages must run that would do nothing without this flag."""
    return under_trace() or bool(flag)


def as_kernel(function: Callable[..., T], *trees: Any) -> T:
    if not on_cpu():
        return function(*trees)
    leaves, structure = jax.tree.flatten(trees)
    returned = []

    def flat(*leaves: Array) -> list[Array]:
        results, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        returned.append(shape)
        return results

    results = as_single_kernel(flat, *leaves)
    return jax.tree.unflatten(returned[-1], results)
