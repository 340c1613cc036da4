"""A pass over a shared mesh, for a chunk of members along the last axis.

Each member is judged by the error estimate of a single solve; one that fails on any step is out.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._batch import newton
from fracjax._batch.mesh import Lay, Mesh
from fracjax._batch.newton import Rates, Roots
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


class Front(NamedTuple):
    """The members between two steps."""

    y: Array
    rate: Array
    slope: Array
    sizes: Sizes
    passing: Array
    iterations: Array


def _take_step(
    f: Rates, lay: Lay, front: Front, history: Array, settings: Settings
) -> tuple[Front, Roots]:
    nodes = radau_tableau(history.dtype).nodes
    y, h, middle = front.y, lay.step.length, nodes.size // 2
    sizes = select(lay.opens, Sizes.opening(y, front.sizes.peak), front.sizes)
    guess = y + jnp.where(lay.step.start == 0, 0, front.slope) * (h * nodes[:, None, None])
    gains = Pair(lay.gains.real[..., None], lay.gains.imag[..., None])
    jacobian = newton.jacobian_at(f, lay.times[middle], guess[middle])
    inverses, flips = newton.invert(jacobian, gains)
    error_weights = error.weigh_errors(
        jax.tree.map(lambda x: x[..., None], lay.kernel_weights),
        jnp.stack([jacobian[k, k] for k in range(len(y))]),
        newton.times(abs(jacobian), abs(y)),
        y,
        sizes.peak,
        settings.rtol,
    )

    def tolerance(values: Array) -> Array:
        size = jnp.maximum(error.magnitude(values), abs(y))
        return error.newton_tolerance(size, sizes, error_weights, settings)

    rates_at = functools.partial(newton.stage_rates, f, lay.times)
    roots = newton.find_roots(
        rates_at, history, gains, jacobian, inverses, guess, tolerance, front.passing
    )
    values = jnp.concatenate([y[None], roots.values])
    estimate, allowed = error.assess(
        values, roots.rates, front.rate, sizes, error_weights, settings
    )
    peak = jnp.maximum(sizes.peak, error.magnitude(values))
    sound = (jnp.where(h == 0, 0, estimate) <= allowed) & (peak <= error.largest_state(y.dtype))
    passing = front.passing & roots.converged & functools.reduce(jnp.logical_and, sound)
    front = Front(
        y=roots.values[-1],
        rate=roots.rates[-1],
        slope=(roots.values[-1] - roots.values[-2]) / ((1 - nodes[-2]) * h),
        sizes=sizes._replace(peak=peak),
        passing=passing & is_regular(flips, lay.step),
        iterations=front.iterations + roots.iterations,
    )
    return front, roots._replace(values=values)


def sweep(
    f: Rates,
    y0: Array,
    wanted: Array,
    mesh: Mesh,
    weights: Array,
    jump: Array | None,
    settings: Settings,
) -> list[Array]:
    """The solution at the outputs, which of the `wanted` members passed, and Newton's count."""

    def step(state: tuple) -> tuple:
        index, front, past, rows = state
        lay = fetch(mesh.lays, index)

        def recall(earlier: Array, history: Array) -> Array:
            return history + mix(entry(weights, block_index(index, earlier)), entry(past, earlier))

        history = lax.fori_loop(jnp.int32(0), index, recall, y0 + lay.drift[..., None])
        if jump is not None:
            before = front.y - jnp.reshape(jump, (-1, 1)) * front.rate
            history = jnp.where(lay.step.length == 0, before, history)
        front, roots = _take_step(f, lay, front, history, settings)

        def write(state: tuple[Array, Array]) -> tuple[Array, Array]:
            output, rows = state
            here = mix(window(mesh.output_weights, output), roots.values)
            return output + WINDOW, put(rows, here, output)

        _, rows = lax.while_loop(lambda s: s[0] < lay.next_output, write, (lay.first_output, rows))
        return index + 1, front, store(past, roots.rates, index), rows

    zeros = jnp.zeros_like(y0)
    front = Front(y0, zeros, zeros, Sizes.opening(y0, abs(y0)), wanted, jnp.int32(0))
    past = jnp.zeros((*mesh.lays.times.shape, *y0.shape), y0.dtype)
    rows = jnp.broadcast_to(y0, (len(mesh.output_weights), *y0.shape))
    _, front, _, rows = lax.while_loop(
        lambda state: (state[0] < mesh.steps) & jnp.any(state[1].passing),
        step,
        (jnp.int32(0), front, past, rows),
    )
    return [rows, front.passing, front.iterations]
