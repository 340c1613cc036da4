"""The reverse gradient of a chunk of members."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._batch import adjoint
from fracjax._batch.alone import solve_chosen
from fracjax._batch.capacity import Capacity
from fracjax._batch.problems import Leaves, Problems
from fracjax._batch.results import Results
from fracjax._batch.rounds import Tape, first_round, in_rounds
from fracjax._batch.schedule import stage
from fracjax._batch.tile import Tile
from fracjax._batch.values import noted
from fracjax._batch.workspace import Workspace
from fracjax._jax.settings import own_settings
from fracjax._solver.solution import TracedProblem
from fracjax.methods._radau.march import WINDOW

# Each of the operator's numbers that is differentiated takes a table of weights.
_MOST_NUMBERS = 8


def _as_results(problems: Problems, gradient: Leaves) -> Results:
    rows = {index: x for index, x in gradient.items() if problems.batched[index]}
    return Results(rows, {index: x for index, x in gradient.items() if index not in rows})


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["cotangent"], meta_fields=["wanted", "numbers"]
)
@dataclasses.dataclass(frozen=True)
class _Gradient:
    """The `Pass` that pulls a cotangent back. Its outputs are in order."""

    cotangent: Array
    wanted: tuple[int, ...]
    numbers: tuple[int, ...]

    def workspace(self, tile: Tile) -> Workspace:
        return adjoint.empty_workspace(tile, self.wanted)

    def run(self, tile: Tile, index: Array, space: Workspace) -> tuple[Workspace, Array, Results]:
        rows = jnp.pad(jnp.moveaxis(self.cotangent[index], 0, -1), ((0, WINDOW), (0, 0), (0, 0)))
        space, passed, gradient = adjoint.pull_back(tile, space, rows, self.wanted)
        return space, passed, _as_results(tile.problems, gradient)


@dataclasses.dataclass(frozen=True)
class PullBack:
    """Each member's own cotangents of the `wanted` leaves, on its own mesh."""

    wanted: tuple[int, ...]

    def __call__(self, problems: Problems, cotangent: Array) -> Leaves:
        def run(member: TracedProblem) -> Array:
            return type(member.method).run(member.method, member.problem, member.settings).ys

        given = problems.rows_of(self.wanted)
        return jax.vjp(lambda rows: problems.with_rows(rows).map(run), given)[1](cotangent)[0]


@stage(0, 1)
def _begin(
    wanted: tuple[int, ...],
    max_memory: float,
    problems: Problems,
    cotangent: Array,
    count: Array,
    tape: Tape | None,
) -> tuple:
    in_operator = problems.indices(lambda p: p.operator)
    numbers = tuple(place for place, index in enumerate(in_operator) if index in wanted)
    tables = sum(x[0].size for x in problems.rows_of(in_operator[k] for k in numbers).values())
    capacity = Capacity.of(problems, max_memory, tables)
    results = _as_results(problems, {k: jnp.zeros_like(problems.leaves[k]) for k in wanted})
    # A member that the loss ignores adds nothing, even if it failed.
    pending = jnp.any(cotangent != 0, axis=(1, 2)) & (jnp.arange(problems.size) < count)
    movable = problems.indices(
        lambda p: (p.f, p.y0, p.dy0, p.operator, p.events and p.events.changes)
    )
    if not (capacity.steps and tables <= _MOST_NUMBERS and {*wanted} <= {*movable}):
        return capacity, results, pending, None
    ts = problems.stacked.problem.ts
    ordered = cotangent if problems.settings.in_order else cotangent[:, jnp.argsort(ts)]
    return (
        capacity,
        results,
        first_round(problems, pending, tape),
        _Gradient(ordered, wanted, numbers),
    )


@own_settings()
def pull_chunk(
    problems: Problems,
    cotangent: Any,
    count: Any,
    wanted: tuple[int, ...],
    max_memory: float,
    tape: Tape | None = None,
) -> Results:
    """The cotangents of the `wanted` leaves, from those of the first `count` members' outputs."""
    capacity, results, pending, work = _begin(wanted, max_memory, problems, cotangent, count, tape)
    if work is not None:
        results, pending, _ = in_rounds(work, False, problems, capacity, pending, results)

    def note(_: Array, index: Array, gradient: Leaves, results: Results) -> Results:
        return noted(np.int32(problems.size), index, _as_results(problems, gradient), results)

    return solve_chosen(PullBack(wanted), problems, cotangent, pending, capacity, note, results)
