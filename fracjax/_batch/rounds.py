"""Solving a chunk of members, in rounds.

A round takes a group of the unsolved members. A few pilots among them are solved alone, and the
group takes a mesh as fine as all the pilots'. Those that it does not suit wait for the next round,
with pilots of their own; the last few, and any that fail, are solved alone.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._batch.alone import in_tiles, solve_member
from fracjax._batch.capacity import FEWEST_SHARING, Capacity
from fracjax._batch.groups import NODES, Group, next_group, timelines_of
from fracjax._batch.integrate import integrate
from fracjax._batch.mesh import Mesh
from fracjax._batch.problems import Problems
from fracjax._batch.sharing import LEAST_YIELD, Pass, Results, share_mesh
from fracjax._batch.tile import Tile
from fracjax._batch.workspace import Workspace
from fracjax._jax.settings import own_settings
from fracjax._numerics.status import Status
from fracjax._solver.solution import TracedProblem
from fracjax.methods._base import Outcome
from fracjax.methods._radau.march import blank, event_counts
from fracjax.methods._radau.method import breaks_crossed, in_order, stats_of
from fracjax.methods._radau.timeline import Step, Timeline, slack

_PILOTS = 6
# After this many rounds in a row that settle next to nothing, the rest are solved alone.
_PATIENCE = 8


def _breaks_crossed(member: TracedProblem) -> Array:
    return jnp.asarray(breaks_crossed(member.problem, jnp.max(member.problem.ts)))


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
        crossed = tile.problems.map(_breaks_crossed).astype(jnp.int32)
        stats |= event_counts(tile.problems.rates, crossed, jnp.int32(0))
        same = (jnp.int32(Status.SUCCESS), tile.timelines.edges[0, -1], stats)
        same = jax.tree.map(lambda x: jnp.broadcast_to(x, index.shape), same)
        return space, verdict.passed, Results(Outcome(ys, *same))


def _pilots(group: Group, timelines: Timeline, ts: Array) -> Array:
    """Members spread evenly over a group, with the one whose break comes closest to an output."""
    order = jnp.argsort(jnp.where(group.members, group.coordinates, jnp.inf))
    pilots = order[(jnp.sum(group.members) - 1) * jnp.arange(_PILOTS) // (_PILOTS - 1)]
    if len(timelines.edges) > 1:
        ts, breaks = jnp.append(jnp.sort(ts), jnp.inf), timelines.edges[:, :-1]
        waits = jnp.min(ts[jnp.searchsorted(ts, breaks + slack(breaks), "right")] - breaks, axis=1)
        pilots = pilots.at[_PILOTS // 2].set(jnp.argmin(jnp.where(group.members, waits, jnp.inf)))
    return jnp.zeros_like(group.members).at[pilots].set(True)


class _Rounds(NamedTuple):
    """The state between two rounds."""

    results: Results
    pending: Array
    #: Those that may still share a mesh.
    eligible: Array
    #: The largest `Group.extent` over which the weights are likely to interpolate.
    extent: Array
    idle: Array
    finished: Array


def in_rounds(
    work: Pass, problems: Problems, pending: Array, capacity: Capacity, results: Results
) -> tuple[Results, Array]:
    """The results, and the members that are still pending.

    Where the results are outcomes, those of the pilots are kept, and a last round solves all the
    rest as it would pilots, so that the single solver is compiled once.
    """
    timelines, ts = timelines_of(problems), problems.stacked.problem.ts
    solves = isinstance(work, _Values)

    def solve_alone(ranks: Array, index: Array, state: tuple) -> tuple:
        results, pilots = state
        outcome = problems.take(index).map(lambda member: solve_member(member, capacity.steps))
        if solves:
            new = Results(outcome._replace(data=None))
            results = results.with_tile(index, index < problems.size, new)
        # After a crossing, a pilot's steps are counted from there and not from its segment's start.
        known = problems.take(index).map(_breaks_crossed)
        usable = (outcome.status == 0) & (outcome.stats.get("crossings", 0) == known)
        counts = jnp.where(usable & (index < problems.size), outcome.stats["steps"], 0)
        new_pilots = (Mesh(outcome.data, counts), jnp.take(timelines.edges, index, 0, mode="clip"))
        place = lambda old, new: old.at[ranks].set(new, mode="drop")  # noqa: E731
        return results, jax.tree.map(place, pilots, new_pilots)

    zeros = jnp.zeros(capacity.steps, ts.dtype)
    no_mesh = Mesh(Step(zeros.astype(jnp.int32), zeros, zeros), jnp.int32(0))
    no_pilots = blank((no_mesh, timelines.edges[0]), _PILOTS)

    def one_round(state: _Rounds) -> _Rounds:
        results, pending, eligible, extent, idle, _ = state
        last = (jnp.sum(eligible) < FEWEST_SHARING) | (idle >= _PATIENCE)
        group = next_group(problems, timelines, eligible, extent)
        members, count = group.members, jnp.sum(group.members)
        shares = ~last & (count >= FEWEST_SHARING)
        chosen = jnp.where(last, pending & solves, shares & _pilots(group, timelines, ts))
        results, pilots = in_tiles(chosen, capacity.alone, solve_alone, (results, no_pilots))
        pending &= ~(chosen & solves)
        group = group._replace(members=members & pending & shares)
        results, left, excess = share_mesh(
            work, problems, timelines, group, pilots, capacity.sharing, results
        )
        pending &= left | ~group.members
        too_wide = (excess > 1) & (group.extent > 0)
        repaid = jnp.sum(group.members & ~left) > LEAST_YIELD * count
        # The error of the interpolation falls about as a power of the extent.
        fitting = group.extent * jnp.clip(0.9 * excess ** (-1 / (NODES - 1)), 0.1, 2)
        extent = jnp.where(too_wide, fitting, jnp.maximum(extent, jnp.minimum(fitting, 2 * extent)))
        retried = too_wide | (repaid & (jnp.sum(left) >= FEWEST_SHARING))
        eligible &= pending & (retried | ~members)
        return _Rounds(results, pending, eligible, extent, jnp.where(repaid, 0, idle + 1), last)

    eligible = pending & problems.map(lambda member: member.problem.is_valid())
    first = _Rounds(
        results, pending, eligible, jnp.array(jnp.inf, ts.dtype), jnp.int32(0), jnp.array(False)
    )
    return lax.while_loop(lambda state: ~state.finished, one_round, first)[:2]


@own_settings()
def solve_chunk(problems: Problems, count: Array, max_memory: float) -> Outcome:
    """The outcomes of the first `count` members; the rest are padding."""
    capacity, pending = Capacity.of(problems, max_memory), jnp.arange(problems.size) < count

    @jax.jit
    def alone(problems: Problems, index: Array) -> Results:
        return Results(problems.take(index).map(solve_member))

    shapes = alone.eval_shape(problems, jnp.zeros(capacity.alone, int))
    results = jax.tree.map(lambda x: jnp.zeros((problems.size, *x.shape[1:]), x.dtype), shapes)
    if capacity.steps:
        _, restore = in_order(problems.stacked.problem.ts, problems.settings.in_order)
        work = _Values(None if isinstance(restore, slice) else restore)
        return in_rounds(work, problems, pending, capacity, results)[0].rows

    def update(_: Array, index: Array, results: Results) -> Results:
        return results.with_tile(index, index < problems.size, alone(problems, index))

    return in_tiles(pending, capacity.alone, update, results).rows
