"""Taking a group over a shared mesh tile by tile, and refining the mesh for those that fail."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._batch.capacity import on_cpu
from fracjax._batch.groups import Group
from fracjax._batch.interpolation import Interpolation
from fracjax._batch.mesh import Mesh, StepLimits, from_pilots, refined
from fracjax._batch.problems import Problems
from fracjax._batch.tile import Discretisation, Tile
from fracjax._batch.weights import memory_weights, modes_at_nodes
from fracjax._batch.workspace import Workspace
from fracjax._jax.single_kernel import as_single_kernel
from fracjax.methods._radau import Radau
from fracjax.methods._radau.march import WINDOW, fetch, store
from fracjax.methods._radau.method import rules_of
from fracjax.methods._radau.timeline import Timeline, slack

# A kernel that grows by more than exp(this) is watched for lost digits, which a tile cannot do.
_MOST_GROWTH = 3.0
_MOST_MESHES = 7
# This many meshes may be dropped as soon as a tile mostly fails on them.
_TRIAL_MESHES = 4
# Fewer members than this do not repay another mesh.
_FEWEST_LEFT = 12
#: A pass costs about a tenth of a solve, so it must settle more than this share of its members.
LEAST_YIELD = 0.15


class Results(NamedTuple):
    #: Arrays with a row per member.
    rows: Any
    #: Arrays that are summed over the members.
    totals: Any = ()

    def with_tile(self, index: Array, kept: Array, new: "Results") -> "Results":
        """`new` has a row for each of these members in both its parts."""

        def added(total: Array, rows: Array) -> Array:
            return total + jnp.sum(jnp.where(kept, rows.T, 0).T, axis=0)

        totals = jax.tree.map(added, self.totals, new.totals)
        if not on_cpu():
            index = jnp.where(kept, index, jnp.iinfo(index.dtype).max)
            rows = jax.tree.map(lambda x, y: x.at[index].set(y, mode="drop"), self.rows, new.rows)
            return Results(rows, totals)

        # A single kernel cannot scatter. A member that is not kept will be written again.
        def one(k: Array, rows: Any) -> Any:
            return store(rows, fetch(new.rows, k), index[k])

        count = jnp.max(jnp.where(kept, jnp.arange(1, kept.size + 1), 0))
        return Results(lax.fori_loop(0, count, one, self.rows), totals)


class Pass(Protocol):
    """What is to be done on a tile. It is a pytree."""

    @property
    def numbers(self) -> tuple[int, ...]:
        """The leaves of the operator in which the weights are to be differentiated."""

    def workspace(self, tile: Tile) -> Workspace: ...

    def run(self, tile: Tile, index: Array, space: Workspace) -> tuple[Workspace, Array, Results]:
        """Which of the members with these indices passed, and their results."""


def _as_kernel(function: Callable, *trees: Any) -> Any:
    if not on_cpu():
        return function(*trees)
    leaves, structure = jax.tree.flatten(trees)
    returned = []

    def flat(*leaves: Array) -> list[Array]:
        results, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        returned.append(shape)
        return results

    results = as_single_kernel(flat, *leaves)
    return jax.tree.unflatten(returned[-1], results)


class _Queue(NamedTuple):
    """The members that are to take a mesh, in the order of their coordinates."""

    #: Shape (tiles, width), with any index past `length`.
    indices: Array
    length: Array
    #: Whether to stop at a tile that mostly fails.
    on_trial: Array


def _run_tiles(
    work: Pass,
    problems: Problems,
    timelines: Timeline,
    coordinates: Array,
    shared: Discretisation,
    queue: _Queue,
    results: Results,
) -> tuple[Array, Array, Array, Results]:
    """Who passed, in the queue's order; each step's worst error; whether the mesh was dropped."""
    width = queue.indices.shape[1]

    def tile_of(number: Array) -> tuple[Tile, Array]:
        index = fetch(queue.indices, number)
        own = jax.tree.map(lambda x: x[index] if len(x) > 1 else x, timelines)
        wanted, sizes = number * width + jnp.arange(width) < queue.length, shared.weights.sizes
        between = Interpolation.at(coordinates[index], wanted, sizes) if sizes.size > 1 else None
        return Tile(problems.take(index), own, between, wanted, shared), index

    def run(state: tuple) -> tuple:
        number, _, passed, space, results = state
        tile, index = tile_of(number)
        space, kept, new = work.run(tile, index, space)
        dropped = queue.on_trial & (2 * jnp.sum(kept) < jnp.sum(tile.wanted))
        dropped &= (number + 3) * width < queue.length
        return (
            number + 1,
            dropped,
            store(passed, kept, number),
            space,
            results.with_tile(index, kept, new),
        )

    zero = jnp.int32(0)
    first = (
        zero,
        jnp.array(False),
        jnp.zeros(queue.indices.shape, bool),
        work.workspace(tile_of(zero)[0]),
    )
    _, dropped, passed, space, results = lax.while_loop(
        lambda state: (state[0] * width < queue.length) & ~state[1], run, (*first, results)
    )
    return passed, space.excess, dropped, results


class _Attempts(NamedTuple):
    """The state between two meshes."""

    done: Array
    mesh: Mesh
    left: Array
    results: Results
    #: See `Weights.excess`.
    interpolation: Array


def share_mesh(
    work: Pass,
    problems: Problems,
    timelines: Timeline,
    group: Group,
    pilots: tuple[Mesh, Array],
    width: int,
    results: Results,
) -> tuple[Results, Array, Array]:
    """The results, the members that did not pass, and the error of the weights' interpolation."""
    member, settings = problems.member(0), problems.settings
    assert isinstance(member.method, Radau)
    ts = member.problem.ts if settings.in_order else jnp.sort(member.problem.ts)
    t0, end = group.edges[0, 0], group.edges[0, -1]
    switches = bool(problems.rates.switches or problems.rates.pieces)
    reach = rules_of(member.method, settings, ts.dtype, switches).reach
    modes = modes_at_nodes(group, settings.rtol, reach, work.numbers)
    growth, shortest = jnp.max(modes.growth), jnp.max(modes.shortest_step)
    usable = jnp.all(modes.accurate) & ~jnp.any(modes.steep) & (growth * (end - t0) <= _MOST_GROWTH)
    spans = jnp.diff(timelines.edges)
    within = {"axis": 0, "where": group.members[:, None] if len(spans) > 1 else None}
    limits = StepLimits(
        group.next_live,
        shortest / jnp.min(spans, initial=jnp.inf, **within),  # type: ignore[arg-type]
        jnp.minimum(member.method.max_step or jnp.inf, 1 / growth)
        / jnp.max(spans, initial=0, **within),  # type: ignore[arg-type]
        jnp.asarray(member.problem.operator.jump() is not None),
    )
    summary = jax.tree.map(lambda _: None, modes)._replace(
        growth=growth, shortest_step=shortest, memoryless=jnp.all(modes.memoryless, axis=0)
    )
    wait = jnp.min(jnp.where(ts > t0 + slack(t0), ts, end)) - t0
    padded = jnp.concatenate([ts, jnp.full(WINDOW, jnp.inf, ts.dtype)])

    def attempt(state: _Attempts) -> _Attempts:
        done, mesh, left, results, _ = state
        weights = _as_kernel(
            functools.partial(memory_weights, rtol=settings.rtol, numbers=work.numbers),
            group,
            modes,
            mesh,
            wait,
        )
        order = jnp.argsort(jnp.where(left, group.coordinates, jnp.inf)).astype(jnp.int32)
        count = jnp.where(weights.excess <= 1, jnp.sum(left), 0)
        indices = jnp.pad(order, (0, -order.size % width)).reshape(-1, width)
        passed, excess, dropped, results = _as_kernel(
            _run_tiles,
            *(work, problems, timelines, group.coordinates),
            Discretisation(mesh, weights, summary, padded),
            _Queue(indices, count, done < _TRIAL_MESHES),
            results,
        )
        left &= ~jnp.zeros_like(left).at[order].set(passed.ravel()[: order.size])
        again = dropped | (done < 2) | (jnp.sum(passed) >= LEAST_YIELD * count)
        again &= (jnp.max(excess) > 1) & (jnp.sum(left) >= _FEWEST_LEFT)
        mesh = refined(mesh, excess, limits)
        mesh = mesh._replace(used=jnp.where(again, mesh.used, 0))
        return _Attempts(done + 1, mesh, left, results, weights.excess)

    def goes_on(state: _Attempts) -> Array:
        fits = (state.mesh.used > 0) & (state.mesh.used <= settings.max_steps)
        return usable & fits & (state.done < _MOST_MESHES) & jnp.any(state.left)

    first = _Attempts(jnp.int32(0), from_pilots(*pilots, limits), group.members, results, 0 * t0)
    last = lax.while_loop(goes_on, attempt, first)
    return last.results, last.left, last.interpolation
