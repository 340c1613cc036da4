"""Solving a chunk of members, in rounds.

A round takes the unsolved members that have one operator. A few pilots among them are solved
alone, and the rest take a mesh as fine as all the pilots'. Those that it does not suit wait for
the next round, with pilots of their own; the last few, and any that fail, are solved alone.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._batch.integrate import integrate
from fracjax._batch.members import Members
from fracjax._batch.mesh import Mesh, shared_mesh
from fracjax._batch.weights import memory_weights
from fracjax._jax.single_kernel import as_single_kernel
from fracjax._numerics.status import Status
from fracjax._solver.solution import TracedProblem
from fracjax._solver.solve import run_method
from fracjax.methods._base import Outcome
from fracjax.methods._radau import Radau
from fracjax.methods._radau.march import blank
from fracjax.methods._radau.method import (
    in_order,
    rules_of,
    run_radau,
    stats_of,
    task_of,
)
from fracjax.methods._radau.program import prepare

_PILOTS = 6
#: Fewer members than this do not repay a shared mesh.
FEWEST_SHARING = 48
_MOST_STEPS = 192
_MOST_COMPONENTS = 16
# After this many rounds in a row without a mesh, the operators are taken to be all different.
_PATIENCE = 8
# A kernel that grows by more than exp(this) is watched for lost digits, which a pass cannot do.
_MOST_GROWTH = 3.0


class TileWidths(NamedTuple):
    """How many members go side by side."""

    alone: int
    sharing: int

    @classmethod
    def for_backend(cls, size: int) -> "TileWidths":
        # On a CPU a tile's whole past should stay in cache; a GPU wants all there is.
        if jax.default_backend() == "cpu":
            return cls(1, 32)
        return cls(min(size, 1024), min(size, 8192))


def solve_member(members: Members, row: list[Array], recorded: int = 0) -> Outcome:
    traced = members.traced(row)
    run: Callable = functools.partial(type(traced.method).run, traced.method)
    if recorded and isinstance(traced.method, Radau):
        run = functools.partial(run_radau, traced.method, recorded=recorded)
    outcome = run_method(traced.problem, lambda problem: run(problem, traced.settings))
    return outcome if recorded else outcome._replace(data=None)


def _can_share(traced: TracedProblem, size: int) -> bool:
    problem = traced.problem
    small = problem.y0.size <= _MOST_COMPONENTS and problem.ts.size > 0
    return type(traced.method) is Radau and small and size >= FEWEST_SHARING


def _written(results: Any, index: Array, rows: Any) -> Any:
    return jax.tree.map(lambda old, new: old.at[index].set(new, mode="drop"), results, rows)


def _in_tiles(chosen: Array, width: int, update: Callable[[Array, Any], Any], state: Any) -> Any:
    """Apply `update` to the indices of the chosen, padded with an index that is out of range."""
    size = chosen.size
    (indices,) = jnp.nonzero(chosen, size=size + -size % width, fill_value=size)

    def body(tile: Array, state: Any) -> Any:
        return update(lax.dynamic_slice_in_dim(indices, tile * width, width), state)

    return lax.fori_loop(0, -(-jnp.sum(chosen) // width), body, state)


def _integrate_tile(
    members: Members,
    rows: list[Array],
    wanted: Array,
    mesh: Mesh,
    weights: Array,
    jump: Any,
) -> list[Array]:
    def f(t: Array, y: list[Array]) -> list[Array]:
        return jax.vmap(lambda row, y: list(members.traced(row).problem.f(t, jnp.stack(y))))(
            rows, y
        )

    y0 = jax.vmap(lambda row: members.traced(row).problem.y0, out_axes=1)(rows)
    return integrate(f, y0, wanted, mesh, weights, jump, members.shared.structure.settings)


def _as_kernel(function: Callable[..., list[Array]], *trees: Any) -> list[Array]:
    if jax.default_backend() != "cpu":
        return function(*trees)
    leaves, structure = jax.tree.flatten(trees)
    return as_single_kernel(lambda *flat: function(*jax.tree.unflatten(structure, flat)), *leaves)


def _share(
    members: Members,
    pilots: Array,
    group: Array,
    width: int,
    results: Outcome,
    pending: Array,
) -> tuple[Outcome, Array]:
    """Integrate the group over its pilots' mesh, and keep the members that pass."""
    traced = members.traced(members.rows(pilots[0]))
    problem, settings, method = traced.problem, traced.settings, traced.method
    assert isinstance(method, Radau)
    ts, restore = in_order(problem.ts, settings.in_order)
    task = prepare(task_of(method, problem, ts), rules_of(method, settings, ts.dtype))
    modes, edges = task.equation.modes, task.equation.timeline.edges
    usable = (results.status[pilots] == 0) & (modes.growth * (edges[-1] - edges[0]) <= _MOST_GROWTH)
    counts = jnp.where(usable, results.stats["steps"][pilots], _MOST_STEPS + 1)
    mesh = shared_mesh(task, jax.tree.map(lambda x: x[pilots], results.data), counts)
    mesh = mesh._replace(steps=jnp.where(mesh.steps <= settings.max_steps, mesh.steps, 0))
    (weights,) = _as_kernel(lambda *given: [memory_weights(*given)], modes, mesh)
    jump = problem.operator.jump()

    def update(index: Array, state: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        given = (members._replace(columns=[]), members.rows(index), index < group.size)
        rows, passed, iterations = _as_kernel(_integrate_tile, *given, mesh, weights, jump)
        stats = stats_of(mesh.steps, jnp.int32(0), iterations, ts.dtype)
        ys = jnp.moveaxis(rows[: ts.size][restore], -1, 0)
        outcome = Outcome(ys, jnp.int32(Status.SUCCESS), edges[-1], stats)
        return _written(state, jnp.where(passed, index, group.size), (outcome, False))

    state = (results._replace(data=None), pending)
    solved, pending = _in_tiles(group & (mesh.steps > 0), width, update, state)
    return solved._replace(data=results.data), pending


def solve_chunk(members: Members, count: Array) -> Outcome:
    """The outcomes of the first `count` members; the rest are padding."""
    size = len(members.columns[0])
    widths = TileWidths.for_backend(size)
    sharing = _can_share(members.traced(members.rows(0)), size)

    @jax.jit
    def alone(members: Members, rows: list[Array]) -> Outcome:
        return jax.vmap(lambda row: solve_member(members, row, _MOST_STEPS * sharing))(rows)

    def each_alone(chosen: Array, results: Outcome) -> Outcome:
        def update(index: Array, results: Outcome) -> Outcome:
            return _written(results, index, alone(shared, members.rows(index)))

        return _in_tiles(chosen, widths.alone, update, results)

    shared = members._replace(columns=[])
    shapes = alone.eval_shape(shared, members.rows(jnp.zeros(widths.alone, int)))
    results = blank(jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), shapes), size)
    pending = jnp.arange(size) < count
    if not sharing:
        return each_alone(pending, results)

    def one_round(state: tuple) -> tuple:
        results, pending, unsuited, idle = state
        group = pending & ((idle >= _PATIENCE) | members.alike(jnp.argmax(pending)))
        rank = jnp.cumsum(group)
        shares = (jnp.sum(group & ~unsuited) >= FEWEST_SHARING) & (idle < _PATIENCE)
        pilots = jnp.searchsorted(rank, 1 + (rank[-1] - 1) * jnp.arange(_PILOTS) // (_PILOTS - 1))
        chosen = jnp.where(shares, jnp.zeros_like(group).at[pilots].set(True), group)
        results, pending = each_alone(chosen, results), pending & ~chosen
        results, pending = lax.cond(
            shares,
            functools.partial(_share, members, pilots, group & ~chosen, widths.sharing),
            lambda *now: now,
            results,
            pending,
        )
        # A pass costs about a tenth of a solve, so it must settle more than that share.
        unsuited |= group & (jnp.sum(group & pending) > 0.85 * rank[-1])
        return results, pending, unsuited, jnp.where(shares, 0, idle + 1)

    state = (results, pending, jnp.zeros_like(pending), 0)
    results, *_ = lax.while_loop(lambda state: jnp.any(state[1]), one_round, state)
    return results._replace(data=None)
