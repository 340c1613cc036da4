"""A chunk as one differentiable function of its members' problems.

Values and reverse gradients take shared meshes. Forward mode and higher derivatives solve each
member alone, as does a gradient in times: those of the outputs, the start or the breaks.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fracjax._batch import adjoint
from fracjax._batch.alone import in_tiles, solve_each, solve_member
from fracjax._batch.capacity import Capacity
from fracjax._batch.problems import Leaves, Problems
from fracjax._batch.rounds import in_rounds, solve_chunk
from fracjax._batch.sharing import Results
from fracjax._batch.tile import Tile
from fracjax._batch.workspace import Workspace
from fracjax._jax.loop import run_loop
from fracjax._jax.settings import own_settings
from fracjax._solver.solution import TracedProblem
from fracjax.methods._base import Outcome
from fracjax.methods._radau import Radau
from fracjax.methods._radau.march import WINDOW
from fracjax.methods._radau.tangents import jvp_where_perturbed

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


def _pull_each(problems: Problems, cotangent: Array, wanted: tuple[int, ...]) -> Leaves:
    """Each member's own cotangents, on its own mesh."""

    def run(member: TracedProblem) -> Array:
        return type(member.method).run(member.method, member.problem, member.settings).ys

    _, pull = jax.vjp(lambda rows: problems.with_rows(rows).map(run), problems.rows_of(wanted))
    return pull(cotangent)[0]


def _pull_chunk(
    problems: Problems, cotangent: Array, wanted: tuple[int, ...], max_memory: float
) -> Leaves:
    in_operator = problems.indices(lambda p: p.operator)
    numbers = tuple(place for place, index in enumerate(in_operator) if index in wanted)
    count = sum(x[0].size for x in problems.rows_of(in_operator[k] for k in numbers).values())
    capacity = Capacity.of(problems, max_memory, count)
    results = _as_results(problems, {k: jnp.zeros_like(problems.leaves[k]) for k in wanted})
    # A member that the loss ignores adds nothing, even if it failed.
    pending = jnp.any(cotangent != 0, axis=(1, 2))
    movable = problems.indices(lambda p: (p.f, p.y0, p.dy0, p.operator))
    if capacity.steps and count <= _MOST_NUMBERS and {*wanted} <= {*movable}:
        ts = problems.stacked.problem.ts
        ordered = cotangent if problems.settings.in_order else cotangent[:, jnp.argsort(ts)]
        work = _Gradient(ordered, wanted, numbers)
        results, pending = in_rounds(work, problems, pending, capacity, results)

    def update(_: Array, index: Array, results: Results) -> Results:
        rows = jnp.take(cotangent, index, axis=0, mode="clip")
        gradient = _as_results(problems, _pull_each(problems.take(index), rows, wanted))
        return results.with_tile(index, index < problems.size, gradient)

    results = in_tiles(pending, capacity.alone, update, results)
    return results.rows | results.totals


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _pull_back(given: tuple[Problems, Array], wanted: tuple[int, ...], max_memory: float) -> Leaves:
    pull = functools.partial(_pull_chunk, wanted=wanted, max_memory=max_memory)
    return jax.custom_batching.sequential_vmap(lambda given: pull(*given))(given)


def _pull_back_jvp(wanted: tuple[int, ...], _: float, primals: tuple, tangents: tuple) -> tuple:
    def pull(given: tuple[Problems, Array]) -> Leaves:
        rows = _pull_each(*given, wanted)
        return {k: x if given[0].batched[k] else x.sum(0) for k, x in rows.items()}

    return pull(*primals), jvp_where_perturbed(pull, *primals, *tangents)


_pull_back.defjvp(_pull_back_jvp, symbolic_zeros=True)


def _parted(outcome: Outcome) -> tuple[Array, Any]:
    return outcome.ys, outcome[1:]


@dataclasses.dataclass(frozen=True)
class _ChunkLoop:
    """The `Loop` whose inputs are the leaves of `Problems`."""

    structure: Any
    max_memory: float

    def forward(
        self, inputs: Sequence[Array], active: Sequence[int], tangents: int = 1
    ) -> tuple[Array, Any]:
        problems = self.structure.unflatten(inputs)
        if active:
            return _parted(solve_each(problems))
        return _parted(_solve_in_turn(problems, self.max_memory))

    def shapes(self, inputs: Sequence[Array]) -> tuple[Any, Any]:
        shapes = jax.eval_shape(solve_each, self.structure.unflatten(inputs))
        return _parted(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes))

    @own_settings()
    def pull_back(
        self,
        inputs: Sequence[Array],
        active: Sequence[int],
        cotangent: Array,
        wanted: Sequence[int],
    ) -> list[Array]:
        given = (self.structure.unflatten(inputs), cotangent)
        found = _pull_back(given, tuple(wanted), self.max_memory)
        return [found[index] for index in wanted]


def _solve_in_turn(problems: Problems, max_memory: float) -> Outcome:
    """Under `vmap`, one chunk after another."""
    solve = jax.custom_batching.sequential_vmap(
        lambda p: solve_chunk(p, jnp.int32(p.size), max_memory)
    )
    return solve(problems)


def solve_differentiably(problems: Problems, max_memory: float) -> Outcome:
    stacked = problems.stacked
    # Events' times have derivatives too, and a chunk's loop has one output that does.
    if type(stacked.method) is not Radau or not stacked.problem.ts.size or stacked.problem.events:
        width = Capacity.of(problems, max_memory).alone
        indices = jnp.arange(problems.size)
        one = jax.checkpoint(lambda index: solve_member(problems.member(index)))
        return jax.lax.map(one, indices, batch_size=width if width > 1 else None)
    leaves, structure = jax.tree.flatten(problems)
    ys, rest = run_loop(_ChunkLoop(structure, max_memory), leaves)
    return Outcome(ys, *rest)
