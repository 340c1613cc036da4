"""The outcomes of a chunk of members."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fracjax._batch import impulses
from fracjax._batch.alone import Solve, solve_chosen
from fracjax._batch.capacity import Capacity
from fracjax._batch.integrate import integrate
from fracjax._batch.results import Results
from fracjax._batch.rounds import Tape, first_round, in_rounds
from fracjax._batch.schedule import Source, stage
from fracjax._batch.tile import Tile
from fracjax._batch.workspace import Workspace
from fracjax._jax.settings import own_settings
from fracjax._numerics.status import Status
from fracjax._solver.solution import TracedProblem
from fracjax.methods._base import Outcome
from fracjax.methods._radau.march import event_counts
from fracjax.methods._radau.method import breaks_crossed, in_order, stats_of


def _breaks_crossed(member: TracedProblem) -> Array:
    return jnp.asarray(breaks_crossed(member.problem, jnp.max(member.problem.ts)), jnp.int32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Values:
    """The `Pass` that solves."""

    #: The index that takes the outputs back to the order given; None if they are in order.
    restore: Array | None
    numbers = ()

    def workspace(self, tile: Tile) -> Workspace:
        return Workspace.empty(tile, None)

    def run(self, tile: Tile, index: Array, space: Workspace) -> tuple[Workspace, Array, Results]:
        space, verdict = integrate(tile, space, None)
        assert space.rows is not None
        rows = space.rows[: tile.problems.stacked.problem.ts.size]
        ys = jnp.moveaxis(rows if self.restore is None else rows[self.restore], -1, 0)
        stats = stats_of(tile.shared.mesh.used, jnp.int32(0), verdict.iterations, ys.dtype)
        stats |= event_counts(tile.problems.rates, tile.problems.map(_breaks_crossed), jnp.int32(0))
        same = (jnp.int32(Status.SUCCESS), tile.timelines.edges[0, -1], stats)
        same = jax.tree.map(lambda x: jnp.broadcast_to(x, index.shape), same)
        fired = tile.problems.map(lambda member: impulses.event_times(member.problem))
        return space, verdict.passed, Results(Outcome(ys, *same)._replace(event_times=fired))


@stage(0)
def begin(max_memory: float, source: Source, count: Array, tape: Tape | None) -> tuple:
    problems = source.problems()
    capacity, pending = Capacity.of(problems, max_memory), jnp.arange(problems.size) < count
    shapes = jax.eval_shape(Solve(), problems)
    results = Results(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes))
    if not capacity.steps:
        return capacity, results, pending, None
    _, restore = in_order(problems.stacked.problem.ts, problems.settings.in_order)
    work = _Values(None if isinstance(restore, slice) else restore)
    return capacity, results, first_round(problems, pending, tape), work


@stage(updates=(3,))
def noted(size: Array, index: Array, found: Results, results: Results) -> Results:
    return results.with_tile(index, index < size, found)


@own_settings()
def solve_chunk(
    source: Source, count: Any, max_memory: float, tape: Tape | None = None
) -> tuple[Outcome, Tape | None]:
    """The outcomes of the first `count` members, after which there is padding; and any tape."""
    capacity, results, begun, work = begin(max_memory, source, count, tape)
    if capacity.steps:
        results, _, tape = in_rounds(work, True, source, capacity, begun, results)
        return results.rows, tape

    def note(_: Array, index: Array, outcome: Outcome, results: Results) -> Results:
        return noted(count, index, Results(outcome), results)

    return solve_chosen(Solve(), source, None, begun, capacity, note, results).rows, tape
