"""The steps of a solve, recorded a block at a time so that derivatives need only sweep them.

The search for the steps is never differentiated. A tangent follows the recorded steps forwards,
here, and an adjoint follows them backwards, each with the factors that Newton's iteration used.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._numerics.arrays import no_derivative
from fracjax.methods._radau import lanes, march, past
from fracjax.methods._radau.control import select
from fracjax.methods._radau.firings import blank_log
from fracjax.methods._radau.march import Position, Summary, Task, blank, fetch, store
from fracjax.methods._radau.past import Recalled
from fracjax.methods._radau.polynomial import Polynomial, interpolate
from fracjax.methods._radau.probe import Leaves, some_leaves
from fracjax.methods._radau.replay import Mesh, Replay, rounded
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import (
    Equation,
    SolvedStep,
    State,
    initial_state,
    on_branch,
    polynomial_of,
    replay,
)
from fracjax.methods._radau.tangents import jvp_where_perturbed

# A block that fits in the first of these is handed from the value's pass to the derivative's.
_KEPT_BYTES, _MOST_BYTES = 2**21, 2**26
_LONGEST_BLOCK, _SHORT_BLOCK = 128, 64


class Record(NamedTuple):
    """What is needed to differentiate one step."""

    #: Before the step. A step is linear in its memory, so that is kept only if the step can be cut.
    state: State
    solved: SolvedStep
    first_output: Array
    next_output: Array
    recalled: Recalled | None
    #: The opening after the step, which is when its events fire. None without events.
    fired: Array | None

    def polynomial(self, equation: Equation) -> Polynomial:
        equation = on_branch(equation, self.state, None)
        return polynomial_of(equation, self.state, self.solved.step, self.solved.stages.values)


class Block(NamedTuple):
    """Consecutive steps. A solve's only block is its tape."""

    #: With a leading axis, of which `steps` entries are in use.
    records: Record
    steps: Array
    #: Whether the solve ends here.
    last: Array
    #: The count of outputs reached, and of those among them that have a derivative.
    reached: Array
    differentiable: Array
    #: Of the whole solve so far, if that may not fit in one block and can be recorded.
    mesh: Mesh | None = None


def _kept(state: State, rules: Rules) -> State:
    return state if rules.cuts else state._replace(memory=None)  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnames="rules")
def _attempt(
    task: Task, position: Position, direction: Leaves, rules: Rules
) -> tuple[Position, Record]:
    moved, tried, recalled = march.advance(task, position, direction, rules)
    state, fired = (
        _kept(position.state, rules),
        moved.state.opening if task.equation.events else None,
    )
    return moved, Record(state, tried.solved, position.output, moved.output, recalled, fired)


@functools.partial(jax.jit, static_argnames="rules")
def start(task: Task, direction: Leaves, rules: Rules) -> tuple[Position, Block]:
    """The position at t0, and an empty block."""
    origin = march.start(task, direction, rules)
    record = _attempt.eval_shape(task, origin, direction, rules)[1]
    size = _bytes(record)
    length = min(_LONGEST_BLOCK, _KEPT_BYTES // size)
    length = max(length, min(_SHORT_BLOCK, _MOST_BYTES // size), 1)
    if (most := march.most_attempts(rules, True)) * size <= _KEPT_BYTES:
        length = most
    zero = jnp.int32(0)
    mesh = None if length == most else Mesh.empty(task.equation, rules)
    return origin, Block(blank(record, length), zero, jnp.asarray(False), zero, zero, mesh)


def _bytes(tree: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def is_whole(block: Block, rules: Rules) -> bool:
    """Whether it has room for every step that the solve may take."""
    return len(block.records.first_output) >= march.most_attempts(rules, True)


def is_worth_keeping(block: Block) -> bool:
    return _bytes(block.records) <= _KEPT_BYTES


@functools.partial(jax.jit, static_argnames="rules")
def _search(
    task: Task, position: Position, block: Block, direction: Leaves, rules: Rules
) -> tuple[Position, Block]:
    before, length = position.tracking.accepted, len(block.records.first_output)

    def record(carry: tuple[Position, Record, Any]) -> tuple[Position, Record, Any]:
        position, records, mesh = carry
        position = position if mesh is None else rounded(position)
        moved, latest = _attempt(task, position, direction, rules)
        records = store(records, latest, position.tracking.accepted - before)
        return moved, records, mesh and mesh.after(position, moved)

    def has_room(carry: tuple[Position, Record, Any]) -> Array:
        room = carry[0].tracking.accepted - before < length
        return room & march.under_way(task, carry[0]) & ~block.last

    first = position, block.records, block.mesh
    position, records, mesh = lax.while_loop(has_room, record, first)
    sound = position.output if position.differentiable is None else position.differentiable
    found = (
        position.tracking.accepted - before,
        ~march.under_way(task, position),
        position.output,
        jnp.minimum(sound, position.output),
    )
    return position, _refilled(block, records, found)._replace(mesh=mesh)


def _refilled(block: Block, records: Record, found: tuple) -> Block:
    steps, last, reached, differentiable = select(block.last, block[1:5], found)
    return Block(records, steps, last, reached, differentiable)


def _replay(
    task: Task, mesh: Mesh, position: Replay, block: Block, rules: Rules
) -> tuple[Replay, Block]:
    """`_search`, for steps that have been found before."""
    before, length = position.accepted, len(block.records.first_output)

    def record(carry: tuple[Replay, Record]) -> tuple[Replay, Record]:
        position, records = carry
        moved, solved = position.advance(task, mesh, rules)
        state = _kept(position.state, rules)
        latest = Record(state, solved, position.output, moved.output, None, None)
        return moved, store(records, latest, position.accepted - before)

    def has_room(carry: tuple[Replay, Record]) -> Array:
        return (carry[0].accepted - before < length) & (carry[0].word < mesh.used) & ~block.last

    position, records = lax.while_loop(has_room, record, (position, block.records))
    found = position.accepted - before, position.word >= mesh.used, *[position.output] * 2
    return position, _refilled(block, records, found)


#: It gives the steps from a position on, written over a block; or that block, if it is the last.
Steps = Callable[[Any, Block], tuple[Any, Block]]


def resumed(
    task: Task, tape: Block | None, direction: Leaves, rules: Rules, records_mesh: bool = False
) -> tuple[Any, Block, Steps]:
    """The position at t0, the first block, and how to get the next. Steps have no derivative."""
    fixed, direction = lax.stop_gradient((task, direction))
    if tape is not None and (mesh := tape.mesh) is not None:
        replayed = functools.partial(_replay, fixed, mesh, rules=rules)
        return Replay.start(task, rules), tape._replace(mesh=None), replayed
    origin, empty = start(fixed, direction, rules)
    origin = origin._replace(state=initial_state(task.equation, rules.cuts))
    first = tape or (empty if records_mesh else empty._replace(mesh=None))
    return origin, first, lambda position, block: _search(fixed, position, block, direction, rules)


#: What one block hands to the next: the state, and the ring of earlier steps or None.
Carried = tuple[State, Any]
#: It takes the equation, the output times, a step's record, its index and what has been taken down
#: so far, and takes that step down too.
Scribe = Callable[[Task, Record, Array, Any], Any]


def _carried(position: Position) -> Carried:
    return position.state, position.agenda and position.agenda.ring


def _numbers(records: Record) -> tuple:
    """The parts of the records that have derivatives."""
    stages = records.solved.stages
    return records.state, stages.values, stages.rates, records.recalled, records.fired


def _with_numbers(records: Record, numbers: tuple) -> Record:
    state, values, rates, recalled, fired = numbers
    solved = records.solved
    solved = solved._replace(stages=solved.stages._replace(values=values, rates=rates))
    return records._replace(state=state, solved=solved, recalled=recalled, fired=fired)


def _keep_numbers(task: Task, record: Record, index: Array, numbers: tuple) -> tuple:
    return store(numbers, _numbers(record), index)


def _write_outputs(task: Task, record: Record, index: Array, written: tuple) -> tuple:
    rows, log = written
    read = functools.partial(interpolate, record.polynomial(task.equation))
    rows = march.write(rows, task.ts, record.first_output, record.next_output, read)
    return rows, march.with_firings(task, log, record.solved.place, record.fired)


def _replayed(
    rules: Rules, scribe: Scribe, task: Task, first: Carried, before: Any, block: Block
) -> tuple[Carried, Any]:
    equation = task.equation

    def step(index: Array, carry: tuple) -> tuple:
        (state, ring), taken = carry
        record = fetch(block.records, index)
        solved = record.solved
        recalled = None if ring is None else past.recall(ring, solved.place.reading)
        after, polynomial, rates = replay(
            equation, state, recalled, solved, rules.settings.rtol, True
        )
        if ring is not None:
            ring = past.with_row(ring, solved.place.reading.number, past.as_row(polynomial))
        fired = equation.events and after.opening
        numbers = _kept(state, rules), polynomial.values[1:], rates, recalled, fired
        return (after, ring), scribe(task, _with_numbers(record, numbers), index, taken)

    return lax.fori_loop(jnp.int32(0), block.steps, step, (first, before))


class _Sweep(NamedTuple):
    rules: Rules
    scribe: Scribe
    tangents: int = 1


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _as_functions(
    sweep: _Sweep, task: Task, first: Carried, before: Any, block: Block, found: Any
) -> Any:
    """`found` is the block's end and what the scribe has taken down. It gains its derivatives."""
    return found


def _as_functions_jvp(sweep: _Sweep, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    def replayed(given: tuple) -> Any:
        task, first, before = given
        return _replayed(sweep.rules, sweep.scribe, task, first, before, primals[3])

    with lanes.carrying(sweep.tangents):
        moved = jvp_where_perturbed(replayed, primals[:3], tangents[:3])
    return _as_functions(sweep, *primals), moved


_as_functions.defjvp(_as_functions_jvp, symbolic_zeros=True)


def _at_end(position: Position, end: Carried) -> Position:
    agenda = position.agenda and position.agenda._replace(ring=end[1])
    return position._replace(state=end[0], agenda=agenda)


def next_block(
    task: Task, position: Position, block: Block, steps: Steps, rules: Rules
) -> tuple[Position, Block]:
    """What `steps` gives, with its derivatives."""
    moved, block = steps(*lax.stop_gradient((position, block)))
    numbers = _numbers(block.records)
    sweep, found = _Sweep(rules, _keep_numbers), (_carried(moved), numbers)
    end, numbers = _as_functions(sweep, task, _carried(position), numbers, block, found)
    return _at_end(moved, end), block._replace(records=_with_numbers(block.records, numbers))


def sweep_forwards(
    task: Task,
    tape: Block | None,
    direction: Leaves,
    rules: Rules,
    tangents: int,
    records_mesh: bool,
) -> tuple[Array, Summary | None, Block]:
    """The solution at the outputs, how the solve went unless `tape` held it, and its tape.

    Tangents go straight to the outputs, so each needs room for one state and not for a block.
    """
    fixed = lax.stop_gradient(task)
    origin, block, steps = resumed(task, tape, direction, rules, records_mesh)
    whole = tape is not None and is_whole(tape, rules)

    def visit(carry: tuple) -> tuple:
        position, block, before, count = carry
        moved = lax.stop_gradient(position)
        if not whole:
            moved, block = steps(moved, lax.stop_gradient(block))
        written = lax.fori_loop(
            jnp.int32(0),
            block.steps,
            lambda index, rows: _write_outputs(fixed, fetch(block.records, index), index, rows),
            lax.stop_gradient(before),
        )
        sweep, found = _Sweep(rules, _write_outputs, tangents), (_carried(moved), written)
        end, written = _as_functions(sweep, task, _carried(position), before, block, found)
        return _at_end(moved, end), block, written, count + 1

    blanks = march.blank_rows(task), blank_log(task.equation.events, task.ts.dtype)
    first = origin, block, blanks, 0
    last, block, (rows, log), count = lax.while_loop(
        lambda c: (c[3] == 0) | (~c[1].last & (not whole)), visit, first
    )
    rows = march.blanked_from(rows, block.reached)
    if task.equation.f.hides_jumps and direction:
        spoilt = jnp.arange(task.ts.size)[:, None] >= block.differentiable
        rows += no_derivative(some_leaves(task.equation, direction), spoilt)
    summary = march.summary(task, last, None, rules) if tape is None else None
    return march.joined(rows, log), summary, block._replace(last=jnp.equal(count, 1))
