"""Reverse-mode derivatives: the adjoint of the collocation equations, swept back over the steps.

A solve whose steps fit on one tape is not run again. A longer one is replayed a block at a time:
the start of block k is saved in slot popcount(k), which keeps exactly the starts that are still
needed (Griewank's logarithmic checkpointing). So K blocks cost about 1 + log2(K)/2 replays.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._jax.fusion import computed_once
from fracjax._jax.jaxprs import Traced
from fracjax.methods._radau import march, past, tape
from fracjax.methods._radau.control import select
from fracjax.methods._radau.firings import from_log
from fracjax.methods._radau.march import WINDOW, Task, blank, fetch, store
from fracjax.methods._radau.polynomial import Polynomial, interpolate
from fracjax.methods._radau.probe import Leaves, some_leaves, with_leaves
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import State, initial_state, replay
from fracjax.methods._radau.tape import Block, Record


class Adjoint(NamedTuple):
    """The cotangents of the state between two steps, of the equation's leaves and of the times."""

    state: State
    inputs: Leaves
    ts: Array
    #: Of the ring of earlier steps; None without lags.
    ring: Array | None


def _add(left: Any, right: Any) -> Any:
    return jax.tree.map(jnp.add, left, right)


def _from_outputs(
    task: Task, record: Record, cotangent: Array, d_ts: Array
) -> tuple[Polynomial, Array]:
    """The cotangent of a step's polynomial, from the outputs that are read off it."""
    polynomial = record.polynomial(task.equation)

    def gather(carry: tuple[Array, Polynomial, Array]) -> tuple[Array, Polynomial, Array]:
        index, d_polynomial, d_ts = carry
        ts, wanted = march.times_from(task.ts, index, record.next_output)
        rows = jnp.where(wanted[:, None], march.window(cotangent, index), 0)
        d_here, d_times = jax.vjp(interpolate, polynomial, ts)[1](rows)
        d_ts = march.put(d_ts, march.window(d_ts, index) + d_times, index)
        return index + WINDOW, _add(d_polynomial, d_here), d_ts

    first = (record.first_output, jax.tree.map(jnp.zeros_like, polynomial), d_ts)
    return lax.while_loop(lambda carry: carry[0] < record.next_output, gather, first)[1:]


def _step_back(
    task: Task, record: Record, adjoint: Adjoint, cotangent: Array, rules: Rules
) -> Adjoint:
    def advance(changed: Leaves, state: State, recalled: Any) -> tuple[State, Polynomial, Any]:
        equation = with_leaves(task.equation, changed)
        after, polynomial, _ = replay(
            equation, state, recalled, record.solved, rules.settings.rtol, False
        )
        return after, polynomial, recalled and past.as_row(polynomial)

    state, place, d_after, d_ring, d_row = (
        record.state,
        record.solved.place,
        adjoint.state,
        adjoint.ring,
        None,
    )
    if not rules.cuts:
        state = state._replace(memory=jax.tree.map(jnp.zeros_like, d_after.memory))
    d_rows, d_log = march.parted(task, cotangent)
    d_polynomial, d_ts = _from_outputs(task, record, d_rows, adjoint.ts)
    if place is not None and d_log is not None and (events := task.equation.events):
        assert d_after.opening is not None
        d_after = d_after._replace(opening=d_after.opening + from_log(d_log, events, place))
    if place is not None and d_ring is not None:
        d_row = computed_once(past.row_of(d_ring, place.reading.number))
        d_ring = past.with_row(d_ring, place.reading.number, 0 * d_row)
    pull = jax.vjp(advance, some_leaves(task.equation, adjoint.inputs), state, record.recalled)[1]
    d_inputs, d_state, d_recalled = pull((d_after, d_polynomial, d_row))
    if place is not None and d_ring is not None:
        d_ring = past.add_recalled(d_ring, place.reading, d_recalled)
    return Adjoint(d_state, _add(adjoint.inputs, d_inputs), d_ts, d_ring)


def pull_back(
    task: Task,
    kept: Block | None,
    cotangent: Array,
    wanted: tuple[int, ...],
    direction: Leaves,
    rules: Rules,
) -> tuple[Leaves, Array]:
    """The cotangents of the `wanted` leaves of the equation, and of the output times."""
    origin, first_block, steps = tape.resumed(task, kept, direction, rules)
    slots = (4 * rules.settings.max_steps // len(first_block.records.first_output)).bit_length() + 1
    # Steps past the last output that matters add nothing, and may be on their way to a failure.
    d_rows, d_log = march.parted(task, cotangent)
    rows = jnp.arange(len(d_rows), dtype=jnp.int32)
    needed = swept = jnp.max(jnp.where(jnp.any(d_rows != 0, axis=1), rows + 1, 0))
    if d_log is not None:
        swept = jnp.where(jnp.any(d_log != 0), len(d_rows), needed)

    def sweep(block: Block, count: Array, adjoint: Adjoint) -> Adjoint:
        def back(carry: tuple[Array, Adjoint]) -> tuple[Array, Adjoint]:
            left, adjoint = carry
            given = task, fetch(block.records, left - 1), adjoint, cotangent
            # Tracing the step's derivative leaves the step itself behind, which is not needed.
            return left - 1, Traced(functools.partial(_step_back, rules=rules), *given)(*given)

        index = jnp.arange(len(block.records.first_output), dtype=jnp.int32)
        count = jnp.sum((index < count) & (block.records.first_output < swept), dtype=jnp.int32)
        return lax.while_loop(lambda carry: carry[0] > 0, back, (count, adjoint))[1]

    def visit(carry: tuple) -> tuple:
        """Find block `index`; if it is the last not yet swept, sweep it."""
        index, target, starts, block, adjoint, reached = carry
        first = fetch(starts, lax.population_count(index))
        position, block = tape.next_block(task, first, block, steps, rules)
        reverses = (index == target) | block.last
        adjoint = sweep(block, jnp.where(reverses, block.steps, 0), adjoint)
        # The last slot is spare, for when there is nothing to save.
        slot = jnp.where(reverses, slots, lax.population_count(index + 1))
        index, target = select(reverses, (index & (index - 1), index - 1), (index + 1, target))
        reached = jnp.maximum(reached, block.differentiable)
        block = block._replace(last=jnp.asarray(False))
        return index, target, store(starts, position, slot), block, adjoint, reached

    inputs = some_leaves(task.equation, wanted)
    nothing = jax.tree.map(
        jnp.zeros_like, Adjoint(origin.state, inputs, task.ts, origin.agenda and origin.agenda.ring)
    )
    if kept is not None and tape.is_whole(kept, rules):
        # No step need be taken again.
        adjoint, reached = (
            sweep(kept, kept.steps, nothing),
            jnp.maximum(origin.output, kept.differentiable),
        )
    else:
        starts = store(blank(origin, slots + 1), origin, jnp.int32(0))
        carry = (
            jnp.int32(0),
            jnp.int32(2**31 - 1),
            starts,
            first_block,
            nothing,
        )
        *_, adjoint, reached = lax.while_loop(lambda c: c[1] >= 0, visit, (*carry, origin.output))

    _, pull = jax.vjp(lambda x: initial_state(with_leaves(task.equation, x), rules.cuts), inputs)
    result = _add(adjoint.inputs, pull(adjoint.state)[0]), adjoint.ts
    return jax.tree.map(
        lambda x: x * jnp.where(reached < needed, jnp.nan, 1).astype(x.dtype), result
    )
