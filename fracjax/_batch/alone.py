"""Solving members one by one, each on a mesh of its own."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._batch.capacity import Capacity
from fracjax._batch.devices import on_host
from fracjax._batch.problems import Problems
from fracjax._batch.schedule import Source, stage
from fracjax._jax.placement import on_cpu
from fracjax._jax.threads import with_caller_settings
from fracjax._jax.tracing import under_trace
from fracjax._solver.solution import TracedProblem
from fracjax._solver.solve import run_method
from fracjax.methods._base import Outcome
from fracjax.methods._radau import Radau
from fracjax.methods._radau.march import put
from fracjax.methods._radau.method import run_radau
from fracjax.runtime import cores

T = TypeVar("T")

#: The host hands a CPU this many members at a time. Padding costs next to nothing.
BLOCK = 32


def solve_member(member: TracedProblem, recorded: int = 0) -> Outcome:
    """The outcome, whose `data` is the first `recorded` steps of the mesh."""
    run: Callable = functools.partial(type(member.method).run, member.method)
    if recorded and isinstance(member.method, Radau):
        run = functools.partial(run_radau, member.method, recorded=recorded)
    outcome = run_method(
        member.method, member.problem, lambda problem: run(problem, member.settings)
    )
    return outcome if recorded else outcome._replace(data=None)


@dataclasses.dataclass(frozen=True)
class Solve:
    """Every member's outcome, open to any derivative."""

    recorded: int = 0

    def __call__(self, problems: Problems, _: None = None) -> Outcome:
        return problems.map(functools.partial(solve_member, recorded=self.recorded))


def _rows(extra: Any, index: Array) -> Any:
    return jax.tree.map(lambda x: jnp.take(x, index, axis=0, mode="clip"), extra)


@stage(0)
def solve_block(job: Callable[[Problems, Any], T], source: Source, extra: Any, count: Array) -> T:
    """`job` for the first `count` members, each with its row of `extra`. The rest are padding."""
    problems = source.problems()
    if not on_cpu():
        return job(problems, extra)
    one = jax.jit(lambda index: job(problems.take(index), _rows(extra, index)))

    def visit(k: Array, rows: T) -> T:
        return jax.tree.map(lambda x, new: put(x, new, k), rows, one(k[None]))

    shapes = one.eval_shape(jnp.zeros(1, jnp.int32))
    blank = jax.tree.map(lambda x: jnp.zeros((problems.size, *x.shape[1:]), x.dtype), shapes)
    return lax.fori_loop(jnp.int32(0), count, visit, blank)


def solve_chosen(
    job: Callable[[Problems, Any], Any],
    source: Source,
    extra: Any,
    chosen: Array,
    capacity: Capacity,
    note: Callable[[Array, Array, Any, T], T],
    state: T,
) -> T:
    """`job` for the chosen members, some at a time.

    `note` takes their ranks, their indices, what was found and the state, and gives the next state.
    An index that is out of range stands for padding.
    """
    size, width = source.size, capacity.alone
    if under_trace():
        (indices,) = jnp.nonzero(chosen, size=size + -size % width, fill_value=size)

        def body(tile: Array, state: T) -> T:
            ranks = tile * width + jnp.arange(width)
            index = indices[ranks]
            return note(
                ranks, index, job(source.problems().take(index), _rows(extra, index)), state
            )

        return lax.fori_loop(0, -(-jnp.sum(chosen) // width), body, state)

    members = np.flatnonzero(chosen)
    # A GPU takes as long over a few members as over all that it has room for.
    by_host = on_cpu() or members.size < capacity.alone // 2
    width = min(BLOCK, size) if by_host else width
    padded = np.pad(members, (0, -members.size % width), constant_values=size)

    @with_caller_settings
    def solve(first: int) -> tuple[Any, Any, Any]:
        ranks = first + np.arange(width)
        index = members.take(ranks, mode="clip")
        given = source.take(index), jax.tree.map(lambda x: x[index], extra)
        block = functools.partial(solve_block, job)
        count = np.int32(min(members.size - first, width))
        return (
            ranks,
            padded[ranks],
            on_host(block, *given, count) if by_host else block(*given, count),
        )

    # On a CPU the other cores have chunks of their own.
    with ThreadPoolExecutor(cores() if by_host and not on_cpu() else 1) as pool:
        for found in pool.map(solve, range(0, members.size, width)):
            state = note(*found, state)
    return state
