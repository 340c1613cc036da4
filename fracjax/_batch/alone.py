"""Solving members one by one, each on a mesh of its own."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from fracjax._batch.problems import Problems
from fracjax._solver.solution import TracedProblem
from fracjax._solver.solve import run_method
from fracjax.methods._base import Outcome
from fracjax.methods._radau import Radau
from fracjax.methods._radau.method import run_radau

T = TypeVar("T")


def solve_member(member: TracedProblem, recorded: int = 0) -> Outcome:
    """The outcome, whose `data` is the first `recorded` steps of the mesh."""
    run: Callable = functools.partial(type(member.method).run, member.method)
    if recorded and isinstance(member.method, Radau):
        run = functools.partial(run_radau, member.method, recorded=recorded)
    outcome = run_method(
        member.method, member.problem, lambda problem: run(problem, member.settings)
    )
    return outcome if recorded else outcome._replace(data=None)


def solve_each(problems: Problems) -> Outcome:
    """Every member's outcome, open to any derivative."""
    return problems.map(solve_member)


def in_tiles(chosen: Array, width: int, update: Callable[[Array, Array, T], T], state: T) -> T:
    """Apply `update` to the chosen, `width` at a time: to their ranks and their indices.

    The last tile is padded with an index that is out of range.
    """
    size = chosen.size
    (indices,) = jnp.nonzero(chosen, size=size + -size % width, fill_value=size)

    def body(tile: Array, state: Any) -> Any:
        ranks = tile * width + jnp.arange(width)
        return update(ranks, indices[ranks], state)

    return lax.fori_loop(0, -(-jnp.sum(chosen) // width), body, state)
