"""The reverse gradient of a tile, as the adjoint of its collocation equations.

With Y = y0 + W F(Y) on the whole mesh and c the cotangent of Y, the multipliers solve

    μ = c + Jᵀ λ,    λ = Wᵀ μ.

W is block lower triangular, so this goes backwards step by step, with Newton's own inverses
transposed. The gradient is then Σ μ in y0, λᵀ ∂F/∂p in what f reads, and μᵀ (∂W/∂a) F in a number
of the operator. Nothing differentiates the code of a step.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._batch.integrate import integrate
from fracjax._batch.problems import Leaves, Problems
from fracjax._batch.step import iterate
from fracjax._batch.tile import Tile
from fracjax._batch.workspace import Direction, Workspace
from fracjax._jax.fusion import computed_once
from fracjax.methods._radau.lanes import FEW_COMPONENTS, magnitude, matvec, mix
from fracjax.methods._radau.linear import jacobians_at
from fracjax.methods._radau.march import fetch
from fracjax.methods._radau.modes import finest_error
from fracjax.methods._radau.probe import mixed_direction
from fracjax.methods._radau.timeline import entry

# The iteration for the multipliers gets this share of `rtol`.
_ITERATION_SHARE = 0.3


def _mixed_direction(problems: Problems, wanted: tuple[int, ...]) -> Direction:
    rows = mixed_direction(problems.rows_of(wanted), members=True)
    in_operator = [rows.pop(k) for k in problems.indices(lambda p: p.operator) if k in wanted]
    return Direction(rows, [number for x in in_operator for number in x.reshape(len(x), -1).T])


def empty_workspace(tile: Tile, wanted: tuple[int, ...]) -> Workspace:
    return Workspace.empty(tile, _mixed_direction(tile.problems, wanted))


class _Adjoint(NamedTuple):
    """The state of the backward pass."""

    #: How many steps are still to be reversed.
    left: Array
    #: μ on each step that is done.
    multipliers: Array
    #: Their sum.
    total: Array
    #: The cotangent of the value with which the next step starts.
    edge: Array
    leaves: Leaves
    operator: list[Array]
    converged: Array


def _transposed_jacobian(f: Callable[[Array], Array], values: Array) -> Callable[[Array], Array]:
    """The product with it, at every stage."""
    if values.shape[1] > FEW_COMPONENTS:
        return lambda rows: jax.vjp(f, values)[1](rows)[0]
    # Reverse mode pads each component out to the whole state, which XLA does not vectorise.
    return functools.partial(matvec, jnp.swapaxes(jacobians_at(f, values), 1, 2))


def _step_back(tile: Tile, space: Workspace, cotangent: Array, state: _Adjoint) -> _Adjoint:
    number = state.left - 1
    record, times = fetch(space.records, number), tile.times(number)
    direct = tile.write_transposed(times, record.outputs, cotangent)
    is_last = np.arange(len(record.values))[:, None, None] == len(record.values) - 1
    source = direct[1:] + jnp.where(is_last, state.edge, 0)

    later = state.left, tile.shared.mesh.used
    zeros = jnp.zeros_like(source)
    from_later = tile.convolve(number, state.multipliers, later, zeros, transposed=True)
    block, gain = jnp.swapaxes(tile.block(number, number), 0, 1), abs(tile.gains(number).re[0])
    rates_at = functools.partial(tile.stage_rates, times.stages)
    through_f = _transposed_jacobian(rates_at, record.values)
    limits = np.finfo(source.dtype)
    share = max(_ITERATION_SHARE * tile.problems.settings.rtol, finest_error(source.dtype))

    def on_rates(multipliers: Array) -> Array:
        return computed_once(from_later + mix(block, multipliers))

    def equations(multipliers: Array) -> tuple[Array, Array]:
        weights = on_rates(multipliers)
        return (source - multipliers) + through_f(weights), weights

    def tolerance(multipliers: Array) -> Array:
        size = jnp.maximum(jnp.maximum(magnitude(multipliers), magnitude(source)), abs(state.total))
        # In a stiff component λ is what is left when its terms cancel, and must be accurate too.
        needed = jnp.minimum(
            magnitude(on_rates(multipliers)) / jnp.maximum(gain, limits.tiny), size
        )
        return share * needed + 16 * limits.eps * size + limits.tiny

    root = iterate(equations, record.inverses, zeros, tolerance, state.converged, transposed=True)

    def explicit(rows: Leaves) -> tuple[Array, Array]:
        moved = tile._replace(problems=tile.problems.with_rows(rows))
        return moved.free_response(times), moved.stage_rates(times.stages, record.values)

    _, pull = jax.vjp(explicit, tile.problems.rows_of(state.leaves))
    (leaves,) = pull((root.values, on_rates(root.values)))
    total, edge = state.total + sum(root.values), direct[0]
    if record.before is not None:
        # An impulse adds to the value with which this step starts, and to every later one.
        def impulses(rows: Leaves, y: Array) -> Array:
            return tile._replace(problems=tile.problems.with_rows(rows)).impulses(number, y)

        _, pull = jax.vjp(impulses, tile.problems.rows_of(state.leaves), record.before)
        through_events, earlier = pull(edge + total)
        leaves, edge = jax.tree.map(jnp.add, leaves, through_events), edge + earlier
    slopes = zip(state.operator, record.operator_slopes, strict=True)
    return _Adjoint(
        left=number,
        multipliers=tile.stored(state.multipliers, root.values, number),
        total=total,
        edge=edge,
        leaves=jax.tree.map(jnp.add, state.leaves, leaves),
        operator=[so_far + sum(root.values * slope) for so_far, slope in slopes],
        converged=state.converged & root.converged,
    )


def pull_back(
    tile: Tile, space: Workspace, cotangent: Array, wanted: tuple[int, ...]
) -> tuple[Workspace, Array, Leaves]:
    """Which members passed, and each one's cotangent of the `wanted` leaves.

    `cotangent` has the shape of the rows that `integrate` would write.
    """
    direction, problems = _mixed_direction(tile.problems, wanted), tile.problems
    space, verdict = integrate(tile, space, direction)
    assert space.tangent is not None
    zeros = jnp.zeros_like(tile.y0)
    first = _Adjoint(
        left=tile.shared.mesh.used,
        # The tangent has served its purpose, and its room is used again.
        multipliers=space.tangent.rates,
        total=zeros,
        edge=zeros,
        leaves=jax.tree.map(jnp.zeros_like, direction.leaves),
        operator=[zeros] * len(direction.operator),
        converged=verdict.passed,
    )
    last = lax.while_loop(
        lambda state: (state.left > 0) & jnp.any(state.converged),
        functools.partial(_step_back, tile, space, cotangent),
        first,
    )
    gradient, (y0,) = dict(last.leaves), problems.indices(lambda p: p.y0)
    if y0 in wanted:
        skipped = tile.outputs_at_start()
        add = lambda k, total: total + jnp.where(k < skipped, entry(cotangent, k), 0)  # noqa: E731
        gradient[y0] += lax.fori_loop(0, jnp.max(skipped), add, last.edge).T
    numbers = (jnp.sum(total, axis=0) for total in last.operator)
    in_operator = [k for k in problems.indices(lambda p: p.operator) if k in wanted]
    for index, x in problems.rows_of(in_operator).items():
        own = [next(numbers) for _ in range(math.prod(x.shape[1:]))]
        gradient[index] = jnp.stack(own, axis=1).reshape(x.shape)
    space = space._replace(tangent=space.tangent._replace(rates=last.multipliers))
    return space, last.converged, gradient
