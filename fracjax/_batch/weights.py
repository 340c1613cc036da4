"""The memory on a given mesh, as a matrix from f on earlier steps to y on later ones.

It is what the modes would compute, worked out once for all members. A pass then needs about a
tenth of the arithmetic, as long as the steps number a few hundred at most.
"""

import jax.numpy as jnp
from jax import Array, lax

from fracjax._batch.mesh import Mesh
from fracjax.methods._radau import modes as mode_sums
from fracjax.methods._radau.march import store
from fracjax.methods._radau.modes import Memory, Modes, Pair
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import entry


def block_index(later: Array, earlier: Array) -> Array:
    """Where a block lies in the packed lower triangle."""
    return lax.shift_right_logical(later * (later - 1), jnp.int32(1)) + earlier


def memory_weights(modes: Modes, mesh: Mesh) -> Array:
    """Blocks of shape (later stages, earlier stages, components or 1); see `block_index`."""
    lengths = mesh.table.step.length
    tableau = radau_tableau(lengths.dtype)
    stages, kernels = tableau.nodes.size, len(modes.constant)
    # Each kernel is fed a unit rate at each stage, as if those were so many components.
    fed = modes._replace(
        weights=Pair(*(jnp.tile(part, (stages, 1)) for part in modes.weights)),
        constant=jnp.tile(modes.constant, stages),
    )
    units = jnp.repeat(jnp.eye(stages, dtype=lengths.dtype), kernels, axis=1)
    empty = mode_sums.empty_memory(fed, jnp.zeros_like(units[0]))

    def from_step(earlier: Array, blocks: Array) -> Array:
        def to_step(later: Array, state: tuple[Memory, Array]) -> tuple[Memory, Array]:
            memory, blocks = state
            h = entry(lengths, later)
            response = mode_sums.responses(tableau, fed.rates, h)
            block = mode_sums.history(tableau, fed, memory, response, h)
            blocks = store(blocks, block.reshape(blocks.shape[1:]), block_index(later, earlier))
            return mode_sums.remember(tableau, fed, memory, response, h, None), blocks

        h = entry(lengths, earlier)
        response = mode_sums.responses(tableau, fed.rates, h)
        memory = mode_sums.remember(tableau, fed, empty, response, h, units)
        return lax.fori_loop(earlier + 1, mesh.steps, to_step, (memory, blocks))[1]

    size = lengths.size * (lengths.size - 1) // 2
    blocks = jnp.zeros((size, stages, stages, kernels), lengths.dtype)
    return lax.fori_loop(jnp.int32(0), mesh.steps, from_step, blocks)
