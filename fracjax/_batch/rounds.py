"""Solving a chunk of members, in rounds.

A round takes a group of the unsolved members. A few pilots among them are solved alone, and the
group takes a mesh as fine as all the pilots'. Those that it does not suit wait for the next round,
with pilots of their own; the last few, and any that fail, are solved alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._batch import impulses
from fracjax._batch.alone import Solve, solve_chosen
from fracjax._batch.capacity import FEWEST_SHARING, MOST_STEPS, Capacity
from fracjax._batch.groups import NODES, Group, next_group, timelines_of
from fracjax._batch.mesh import Mesh, Pilots
from fracjax._batch.results import Results
from fracjax._batch.schedule import Source, may_hold, repeat, stage
from fracjax._batch.sharing import LEAST_YIELD, Attempts, Pass, share_mesh
from fracjax.methods._base import Outcome
from fracjax.methods._radau.march import blank, fetch, store
from fracjax.methods._radau.timeline import Timeline, slack

_PILOTS = 6
# After this many rounds in a row that settle next to nothing, the rest are solved alone.
_PATIENCE = 8
_MOST_RECORDED = 256


class Tape(NamedTuple):
    """The meshes that the values took, from which a gradient starts in place of pilots."""

    #: For each round, the one that settled most members. The last row stays empty.
    meshes: Mesh
    #: For each member, the last round in which it took part.
    rounds: Array

    @classmethod
    def empty(cls, size: int, dtype: jnp.dtype) -> "Tape":
        count = min(2 * size // FEWEST_SHARING, _MOST_RECORDED)
        return cls(
            blank(Mesh.empty(MOST_STEPS, dtype), count + 1), jnp.full(size, count, jnp.int32)
        )

    def after(self, number: Array, members: Array, mesh: Mesh) -> "Tape":
        kept = (number < self.meshes.used.size - 1) & (mesh.used > 0)
        mesh = mesh.resized(MOST_STEPS)._replace(used=jnp.where(kept, mesh.used, 0))
        rounds = jnp.where(members & kept, number, self.rounds)
        return Tape(store(self.meshes, mesh, number), rounds)

    def commonest(self, members: Array) -> Mesh:
        """The mesh that most of these took; an empty one if none took any."""
        counts = jnp.zeros_like(self.meshes.used).at[self.rounds].add(members)
        # Half a vote goes to the last row, which is empty, so it wins only if no other has one.
        return fetch(self.meshes, jnp.argmax(jnp.append(2 * counts[:-1], 1)).astype(jnp.int32))


class _Rounds(NamedTuple):
    """The state between two rounds."""

    goes_on: Array
    pending: Array
    #: Those that may still share a mesh.
    eligible: Array
    #: The largest `Group.extent` over which the weights are likely to interpolate.
    extent: Array
    idle: Array
    #: How many rounds have shared a mesh.
    shared: Array
    tape: Tape | None


def _pilots(group: Group, timelines: Timeline, ts: Array) -> Array:
    """Members spread evenly over a group, with the one whose break comes closest to an output."""
    order = jnp.argsort(jnp.where(group.members, group.coordinates, jnp.inf))
    pilots = order[(jnp.sum(group.members) - 1) * jnp.arange(_PILOTS) // (_PILOTS - 1)]
    if len(timelines.edges) > 1:
        ts, breaks = jnp.append(jnp.sort(ts), jnp.inf), timelines.edges[:, :-1]
        waits = jnp.min(ts[jnp.searchsorted(ts, breaks + slack(breaks), "right")] - breaks, axis=1)
        pilots = pilots.at[_PILOTS // 2].set(jnp.argmin(jnp.where(group.members, waits, jnp.inf)))
    return jnp.zeros_like(group.members).at[pilots].set(True)


class _Round(NamedTuple):
    group: Group
    shares: Array
    is_last: Array
    #: Those to be solved alone first, and those that then take the mesh.
    alone: Array
    left: Array


def first_round(source: Source, pending: Array, tape: Tape | None) -> tuple[Timeline, _Rounds]:
    """To be called within a stage."""
    problems, zero = source.problems(), jnp.int32(0)
    eligible = pending & problems.map(lambda member: impulses.can_share(member.problem))
    timelines = timelines_of(problems)
    extent = jnp.array(jnp.inf, timelines.edges.dtype)
    return timelines, _Rounds(jnp.array(True), pending, eligible, extent, zero, zero, tape)


@stage(0)
def _next_round(solves: bool, source: Source, timelines: Timeline, state: _Rounds) -> _Round:
    """If the pass `solves`, the pilots' outcomes are kept, and the last round solves all the rest
    as it would pilots. So the single solver is compiled once."""
    problems = source.problems()
    last = (jnp.sum(state.eligible) < FEWEST_SHARING) | (state.idle >= _PATIENCE)
    group = next_group(problems, timelines, state.eligible, state.extent)
    shares = ~last & (jnp.sum(group.members) >= FEWEST_SHARING)
    pilots = shares & _pilots(group, timelines, problems.stacked.problem.ts)
    alone = jnp.where(last, state.pending & solves, pilots)
    return _Round(group, shares, last, alone, group.members & shares & ~(alone & solves))


@stage(updates=(5,))
def _noted(
    edges: Array, size: Array, ranks: Array, index: Array, outcome: Outcome, state: tuple
) -> tuple[Results | None, Pilots]:
    (results, pilots), real = state, index < size
    if results is not None:
        results = results.with_tile(index, real, Results(outcome._replace(data=None)))
    counts = jnp.where(real & (outcome.status == 0), outcome.stats["steps"], 0)
    new = Pilots(Mesh(outcome.data, counts), jnp.take(edges, index, 0, mode="clip"))
    return results, jax.tree.map(lambda x, y: x.at[ranks].set(y, mode="drop"), pilots, new)


@stage(0)
def _after_round(
    solves: bool, state: _Rounds, this: _Round, left: Array, attempts: Attempts | None
) -> _Rounds:
    group, extent, tape = this.group, state.extent, state.tape
    passed = this.left & ~left
    pending = state.pending & ~(this.alone & solves) & ~passed
    repaid = jnp.sum(passed) > LEAST_YIELD * jnp.sum(group.members)
    retried = repaid & (jnp.sum(left) >= FEWEST_SHARING)
    if attempts is not None:
        too_wide = (attempts.interpolation > 1) & (group.extent > 0)
        # The error of the interpolation falls about as a power of the extent.
        factor = jnp.clip(0.9 * attempts.interpolation ** (-1 / (NODES - 1)), 0.1, 2)
        fitting = group.extent * factor
        extent = jnp.where(too_wide, fitting, jnp.maximum(extent, jnp.minimum(fitting, 2 * extent)))
        retried |= too_wide
        if solves and tape is not None:
            tape = tape.after(state.shared, group.members, attempts.best)
    eligible = state.eligible & pending & (retried | ~group.members)
    idle, shared = jnp.where(repaid, 0, state.idle + 1), state.shared + jnp.any(passed)
    return _Rounds(~this.is_last & jnp.any(pending), pending, eligible, extent, idle, shared, tape)


def in_rounds(
    work: Pass,
    solves: bool,
    source: Source,
    capacity: Capacity,
    begun: tuple[Timeline, _Rounds],
    results: Results,
) -> tuple[Results, Array, Tape | None]:
    """The results, the members that are still pending, and any tape.

    A pass that `solves` writes the tape, and any other reads it.
    """
    timelines, first = begun

    def one_round(carry: tuple[Results, _Rounds]) -> tuple[Results, _Rounds]:
        results, state = carry
        this = _next_round(solves, source, timelines, state)
        guide: Pilots | Mesh
        if state.tape is None or solves:
            pilots = Pilots.empty(_PILOTS, capacity.steps, timelines.edges)
            kept, guide = solve_chosen(
                *(Solve(capacity.steps), source, None, this.alone, capacity),
                lambda *found: _noted(timelines.edges, np.int32(source.size), *found),
                (results if solves else None, pilots),
            )
            results = kept or results
        else:
            guide = state.tape.commonest(this.group.members).resized(capacity.steps)
        left, attempts = this.left, None
        if may_hold(this.shares):
            given = work, source, capacity, timelines, this.group, guide
            results, left, attempts = share_mesh(*given, this.shares, results, left)
        return results, _after_round(solves, state, this, left, attempts)

    results, last = repeat(lambda carry: carry[1].goes_on, one_round, (results, first))
    return results, last.pending, last.tape
