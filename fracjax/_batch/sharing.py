"""Taking a group over a shared mesh tile by tile, and refining the mesh for those that fail."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._batch.capacity import Capacity
from fracjax._batch.devices import on_host
from fracjax._batch.groups import Group, Nodes
from fracjax._batch.interpolation import Interpolation
from fracjax._batch.mesh import Mesh, Pilots, StepLimits, from_pilots, refined
from fracjax._batch.problems import Problems
from fracjax._batch.results import Results
from fracjax._batch.schedule import Source, as_kernel, repeat, stage
from fracjax._batch.tile import Discretisation, Tile
from fracjax._batch.weights import memory_weights, modes_at_nodes
from fracjax._batch.workspace import Workspace
from fracjax.methods._radau import Radau
from fracjax.methods._radau.control import select
from fracjax.methods._radau.march import WINDOW, fetch, store
from fracjax.methods._radau.method import rules_of
from fracjax.methods._radau.modes import Modes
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


class Pass(Protocol):
    """What is to be done on a tile. It is a pytree."""

    @property
    def numbers(self) -> tuple[int, ...]:
        """The leaves of the operator in which the weights are to be differentiated."""

    def workspace(self, tile: Tile) -> Workspace: ...

    def run(self, tile: Tile, index: Array, space: Workspace) -> tuple[Workspace, Array, Results]:
        """Which of the members with these indices passed, and their results."""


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
        results = results.with_tile(index, kept, new)
        return number + 1, dropped, store(passed, kept, number), space, results

    zero, nobody = jnp.int32(0), jnp.zeros(queue.indices.shape, bool)
    first = zero, jnp.array(False), nobody, work.workspace(tile_of(zero)[0]), results
    _, dropped, passed, space, results = lax.while_loop(
        lambda state: (state[0] * width < queue.length) & ~state[1], run, first
    )
    return passed, space.excess, dropped, results


class _Setting(NamedTuple):
    """What holds for all the meshes of a group."""

    modes: Modes
    limits: StepLimits
    #: The output times in order, then WINDOW infinities.
    ts: Array
    #: The time to the first output.
    wait: Array


class Attempts(NamedTuple):
    """The state between two meshes."""

    goes_on: Array
    done: Array
    #: The last mesh, and the largest error on each of its steps.
    mesh: Mesh
    excess: Array
    #: See `Weights.excess`.
    interpolation: Array
    #: The mesh that has settled most members, and how many.
    best: Mesh
    settled: Array


@stage(0)
def _prepare(
    numbers: tuple[int, ...], sample: Source, nodes: Nodes, guide: Pilots | Mesh, shares: Array
) -> tuple[_Setting, Attempts]:
    problems = sample.problems()
    member, settings = problems.member(0), problems.settings
    assert isinstance(member.method, Radau)
    ts = member.problem.ts if settings.in_order else jnp.sort(member.problem.ts)
    t0, end = nodes.edges[0, 0], nodes.edges[0, -1]
    switches = bool(problems.rates.switches or problems.rates.pieces or member.problem.events)
    reach = rules_of(member.method, settings, ts.dtype, switches).reach
    modes = modes_at_nodes(nodes, settings.rtol, reach, numbers)
    growth = jnp.max(modes.growth)
    usable = jnp.all(modes.accurate) & ~jnp.any(modes.steep) & (growth * (end - t0) <= _MOST_GROWTH)
    limits = StepLimits(
        nodes.next_live,
        jnp.max(modes.shortest_step) / nodes.shortest,
        jnp.minimum(member.method.max_step or jnp.inf, 1 / growth) / nodes.longest,
        jnp.asarray(member.problem.operator.jump() is not None),
    )
    wait = jnp.min(jnp.where(ts > t0 + slack(t0), ts, end)) - t0
    padded = jnp.concatenate([ts, jnp.full(WINDOW, jnp.inf, ts.dtype)])
    mesh = from_pilots(guide, limits) if isinstance(guide, Pilots) else guide
    zero, excess = jnp.int32(0), jnp.zeros_like(mesh.steps.start)
    none = mesh._replace(used=zero)
    first = Attempts(shares & usable & (mesh.used > 0), zero, mesh, excess, 0 * t0, none, zero)
    return _Setting(modes, limits, padded, wait), first


@stage(0)
def _discretise(
    fixed: tuple[tuple[int, ...], float, int], nodes: Nodes, setting: _Setting, last: Attempts
) -> Discretisation:
    """The next mesh, which has no step if none could be made, and its weights."""
    (numbers, rtol, max_steps), (modes, limits, ts, wait) = fixed, setting

    def discretised(
        nodes: Nodes, modes: Modes, limits: StepLimits, last: Attempts, wait: Array
    ) -> Any:
        # A first mesh with no excess stays as it is, within this group's limits.
        mesh = refined(last.mesh, last.excess, limits)
        mesh = mesh._replace(used=jnp.where(mesh.used <= max_steps, mesh.used, 0))
        return mesh, memory_weights(nodes, modes, mesh, wait, rtol, numbers)

    summary = jax.tree.map(lambda _: None, modes)._replace(
        growth=jnp.max(modes.growth),
        shortest_step=jnp.max(modes.shortest_step),
        memoryless=jnp.all(modes.memoryless, axis=0),
    )
    mesh, weights = as_kernel(discretised, nodes, modes, limits, last, wait)
    return Discretisation(mesh, weights, summary, ts)


@stage(updates=(6,))
def try_mesh(
    work: Pass,
    source: Source,
    capacity: Capacity,
    timelines: Timeline,
    coordinates: Array,
    shared: Discretisation,
    results: Results,
    left: Array,
    last: Attempts,
) -> tuple[Results, Array, Attempts]:
    """Take the members that are `left` over one mesh."""
    mesh, weights = shared.mesh, shared.weights
    if weights.sizes.size > 1:
        order = jnp.argsort(jnp.where(left, coordinates, jnp.inf)).astype(jnp.int32)
    else:
        order = jnp.nonzero(left, size=left.size)[0].astype(jnp.int32)
    count = jnp.where((weights.excess <= 1) & (mesh.used > 0), jnp.sum(left), 0)
    indices = jnp.pad(order, (0, -order.size % capacity.sharing)).reshape(-1, capacity.sharing)
    queue = _Queue(indices, count, last.done < _TRIAL_MESHES)
    given = work, source.problems(), timelines, coordinates, shared, queue, results
    with jax.named_scope("tiles"):
        passed, excess, dropped, results = as_kernel(_run_tiles, *given)
    settled = jnp.sum(passed, dtype=jnp.int32)
    left = left.at[jnp.where(passed, indices, left.size)].set(False, mode="drop")
    again = dropped | (last.done < 2) | (settled >= LEAST_YIELD * count)
    again &= (
        (jnp.max(excess) > 1) & (jnp.sum(left) >= _FEWEST_LEFT) & (last.done + 1 < _MOST_MESHES)
    )
    best = select(settled > last.settled, (mesh, settled), (last.best, last.settled))
    return results, left, Attempts(again, last.done + 1, mesh, excess, weights.excess, *best)


def share_mesh(
    work: Pass,
    source: Source,
    capacity: Capacity,
    timelines: Timeline,
    group: Group,
    guide: Pilots | Mesh,
    shares: Array,
    results: Results,
    left: Array,
) -> tuple[Results, Array, Attempts]:
    """The results and the members that are left, after as many meshes as repay their cost."""
    prepare = functools.partial(_prepare, work.numbers)
    setting, first = on_host(prepare, source.take(np.zeros(1, int)), group.nodes, guide, shares)
    discretise = functools.partial(_discretise, (work.numbers, capacity.rtol, capacity.max_steps))

    def attempt(state: tuple) -> tuple:
        shared = on_host(discretise, group.nodes, setting, state[2])
        return try_mesh(work, source, capacity, timelines, group.coordinates, shared, *state)

    with jax.named_scope("meshes"):
        return repeat(lambda state: state[2].goes_on, attempt, (results, left, first))
