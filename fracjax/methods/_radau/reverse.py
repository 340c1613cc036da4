"""Reverse-mode derivatives of the loop, in memory that does not depend on `max_steps`.

Steps are recorded a block at a time, and each block is differentiated backwards. The start of
block k is saved in slot popcount(k), which keeps exactly the starts that are still needed
(Griewank's logarithmic checkpointing). A solve of one block is run once; one of K blocks, about
1 + log2(K)/2 times.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.methods._radau import march
from fracjax.methods._radau.control import select
from fracjax.methods._radau.march import WINDOW, Position, Task, blank, fetch, store
from fracjax.methods._radau.probe import Leaves, some_leaves, with_leaves
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import (
    Polynomial,
    SolvedStep,
    State,
    initial_state,
    interpolate,
    replay,
)

_BLOCK = 64
_BLOCK_BYTES = 2**26


class Record(NamedTuple):
    """What is needed to differentiate one step."""

    state: State
    solved: SolvedStep
    first_output: Array
    next_output: Array


class Adjoint(NamedTuple):
    state: State
    inputs: Leaves
    ts: Array


def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)


def _step_back(
    task: Task, record: Record, adjoint: Adjoint, cotangent: Array, rtol: float
) -> Adjoint:
    def advance(changed: Leaves, state: State) -> tuple[State, Polynomial]:
        return replay(with_leaves(task.equation, changed), state, record.solved, rtol)

    inputs = some_leaves(task.equation, adjoint.inputs)
    (_, polynomial), pull = jax.vjp(advance, inputs, record.state)

    def gather(state: tuple[Array, Polynomial, Array]) -> tuple[Array, Polynomial, Array]:
        index, d_polynomial, d_ts = state
        ts, wanted = march.times_from(task.ts, index, record.next_output)
        rows = jnp.where(wanted[:, None], march.window(cotangent, index), 0)
        d_here, d_times = jax.vjp(interpolate, polynomial, ts)[1](rows)
        d_ts = march.put(d_ts, march.window(d_ts, index) + d_times, index)
        return index + WINDOW, _add(d_polynomial, d_here), d_ts

    first = (record.first_output, jax.tree.map(jnp.zeros_like, polynomial), adjoint.ts)
    _, d_polynomial, d_ts = lax.while_loop(lambda s: s[0] < record.next_output, gather, first)
    d_inputs, d_state = pull((adjoint.state, d_polynomial))
    return Adjoint(d_state, _add(adjoint.inputs, d_inputs), d_ts)


def pull_back(
    task: Task,
    cotangent: Array,
    wanted: tuple[int, ...],
    direction: Leaves,
    rules: Rules,
) -> tuple[Leaves, Array]:
    """The cotangents of the `wanted` leaves of the equation, and of the output times."""

    @jax.jit
    def attempt(position: Position) -> tuple[Position, Record]:
        moved, tried = march.advance(task, position, direction, rules)
        return moved, Record(position.state, tried.solved, position.output, moved.output)

    origin = march.start(task, direction, rules)
    record_shape = attempt.eval_shape(origin)[1]
    record_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(record_shape))
    block = max(1, min(_BLOCK, _BLOCK_BYTES // record_bytes))
    slots = (4 * rules.settings.max_steps // block).bit_length() + 1
    # Steps past the last output that matters add nothing, and may be on their way to a failure.
    rows = jnp.arange(len(cotangent), dtype=jnp.int32)
    needed = jnp.max(jnp.where(jnp.any(cotangent != 0, axis=1), rows + 1, 0))

    def unfinished(position: Position) -> Array:
        return march.under_way(task, position) & (position.output < needed)

    def visit(carry: tuple) -> tuple:
        """Run block `index`; if it is the last not yet reversed, reverse it."""
        index, target, starts, records, adjoint, reached = carry

        def record(state: tuple[Position, Record]) -> tuple[Position, Record]:
            position, records = state
            moved, latest = attempt(position)
            return moved, store(records, latest, position.tracking.accepted - index * block)

        def in_block(state: tuple[Position, Record]) -> Array:
            return unfinished(state[0]) & (state[0].tracking.accepted < (index + 1) * block)

        first = fetch(starts, lax.population_count(index))
        position, records = lax.while_loop(in_block, record, (first, records))
        reverses = (index == target) | ~unfinished(position)

        def back(state: tuple[Array, Adjoint]) -> tuple[Array, Adjoint]:
            left, adjoint = state
            latest = fetch(records, left - 1)
            return left - 1, _step_back(task, latest, adjoint, cotangent, rules.settings.rtol)

        count = jnp.where(reverses, position.tracking.accepted - index * block, 0)
        _, adjoint = lax.while_loop(lambda state: state[0] > 0, back, (count, adjoint))
        # The last slot is spare, for when there is nothing to save.
        slot = jnp.where(reverses, slots, lax.population_count(index + 1))
        index, target = select(reverses, (index & (index - 1), index - 1), (index + 1, target))
        sound = position.output if position.differentiable is None else position.differentiable
        reached = jnp.maximum(reached, jnp.minimum(position.output, sound))
        return index, target, store(starts, position, slot), records, adjoint, reached

    inputs = some_leaves(task.equation, wanted)
    nothing = jax.tree.map(jnp.zeros_like, Adjoint(origin.state, inputs, task.ts))
    starts = store(blank(origin, slots + 1), origin, jnp.int32(0))
    carry = (
        jnp.int32(0),
        jnp.int32(2**31 - 1),
        starts,
        blank(record_shape, block),
        nothing,
    )
    *_, adjoint, reached = lax.while_loop(lambda c: c[1] >= 0, visit, (*carry, origin.output))

    _, pull = jax.vjp(
        lambda changed: initial_state(with_leaves(task.equation, changed), rules.cuts), inputs
    )
    result = _add(adjoint.inputs, pull(adjoint.state)[0]), adjoint.ts
    return jax.tree.map(
        lambda x: x * jnp.where(reached < needed, jnp.nan, 1).astype(x.dtype), result
    )
