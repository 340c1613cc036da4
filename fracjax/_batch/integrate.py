"""A pass over a shared mesh, for a tile of members along the last axis.

Each member is judged by the error estimate of a single solve; one that fails on any step is out.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._batch import newton
from fracjax._batch.mesh import Mesh, MeshStep
from fracjax._batch.newton import TileRates, TileStages
from fracjax._batch.weights import block_index
from fracjax.methods._base import Settings
from fracjax.methods._radau import error
from fracjax.methods._radau.control import select
from fracjax.methods._radau.error import Sizes
from fracjax.methods._radau.linear import is_regular
from fracjax.methods._radau.march import WINDOW, fetch, put, store, window
from fracjax.methods._radau.modes import Pair, mix
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import entry


class TileState(NamedTuple):
    """The members between two steps."""

    y: Array
    rate: Array
    slope: Array
    sizes: Sizes
    passing: Array
    iterations: Array


def _take_step(
    f: TileRates, mesh_step: MeshStep, tile: TileState, history: Array, settings: Settings
) -> tuple[TileState, TileStages]:
    nodes = radau_tableau(history.dtype).nodes
    y, h, middle = tile.y, mesh_step.step.length, nodes.size // 2
    sizes = select(mesh_step.opens, Sizes.opening(y, tile.sizes.peak), tile.sizes)
    guess = y + jnp.where(mesh_step.step.start == 0, 0, tile.slope) * (h * nodes[:, None, None])
    gains = Pair(mesh_step.gains.real[..., None], mesh_step.gains.imag[..., None])
    jacobian = newton.jacobian_at(f, mesh_step.times[middle], guess[middle])
    inverses, flips = newton.invert(jacobian, gains)
    error_weights = error.weigh_errors(
        jax.tree.map(lambda x: x[..., None], mesh_step.kernel_weights),
        jnp.stack([jacobian[k, k] for k in range(len(y))]),
        newton.matvec(abs(jacobian), abs(y)),
        y,
        sizes.peak,
        settings.rtol,
    )

    def tolerance(values: Array) -> Array:
        size = jnp.maximum(error.magnitude(values), abs(y))
        return error.newton_tolerance(size, sizes, error_weights, settings)

    rates_at = functools.partial(newton.stage_rates, f, mesh_step.times)
    roots = newton.find_roots(
        rates_at, history, gains, jacobian, inverses, guess, tolerance, tile.passing
    )
    values = jnp.concatenate([y[None], roots.values])
    estimate, allowed = error.assess(values, roots.rates, tile.rate, sizes, error_weights, settings)
    peak = jnp.maximum(sizes.peak, error.magnitude(values))
    sound = (jnp.where(h == 0, 0, estimate) <= allowed) & (peak <= error.largest_state(y.dtype))
    passing = tile.passing & roots.converged & functools.reduce(jnp.logical_and, sound)
    tile = TileState(
        y=roots.values[-1],
        rate=roots.rates[-1],
        slope=(roots.values[-1] - roots.values[-2]) / ((1 - nodes[-2]) * h),
        sizes=sizes._replace(peak=peak),
        passing=passing & is_regular(flips, mesh_step.step),
        iterations=tile.iterations + roots.iterations,
    )
    return tile, roots._replace(values=values)


def integrate(
    f: TileRates,
    y0: Array,
    wanted: Array,
    mesh: Mesh,
    weights: Array,
    jump: Array | None,
    settings: Settings,
) -> list[Array]:
    """The solution at the outputs, which of the `wanted` members passed, and Newton's count."""

    def step(state: tuple) -> tuple:
        index, tile, past, rows = state
        mesh_step = fetch(mesh.table, index)

        def recall(earlier: Array, history: Array) -> Array:
            return history + mix(entry(weights, block_index(index, earlier)), entry(past, earlier))

        history = lax.fori_loop(jnp.int32(0), index, recall, y0 + mesh_step.drift[..., None])
        if jump is not None:
            before = tile.y - jnp.reshape(jump, (-1, 1)) * tile.rate
            history = jnp.where(mesh_step.step.length == 0, before, history)
        tile, roots = _take_step(f, mesh_step, tile, history, settings)

        def write(state: tuple[Array, Array]) -> tuple[Array, Array]:
            output, rows = state
            here = mix(window(mesh.output_weights, output), roots.values)
            return output + WINDOW, put(rows, here, output)

        _, rows = lax.while_loop(
            lambda s: s[0] < mesh_step.next_output, write, (mesh_step.first_output, rows)
        )
        return index + 1, tile, store(past, roots.rates, index), rows

    zeros = jnp.zeros_like(y0)
    tile = TileState(y0, zeros, zeros, Sizes.opening(y0, abs(y0)), wanted, jnp.int32(0))
    past = jnp.zeros((*mesh.table.times.shape, *y0.shape), y0.dtype)
    rows = jnp.broadcast_to(y0, (len(mesh.output_weights), *y0.shape))
    _, tile, _, rows = lax.while_loop(
        lambda state: (state[0] < mesh.steps) & jnp.any(state[1].passing),
        step,
        (jnp.int32(0), tile, past, rows),
    )
    return [rows, tile.passing, tile.iterations]
