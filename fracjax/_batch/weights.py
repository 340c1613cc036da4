"""The memory on a given mesh, as the matrix W of the collocation equations Y = y0 + W f(Y).

It is what the modes would compute, worked out once for a group. A member then needs about a tenth
of the arithmetic, as long as the steps number a few hundred at most.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._batch.groups import Nodes, to_chebyshev
from fracjax._batch.mesh import Mesh
from fracjax._jax.placement import on_cpu
from fracjax._operators.symbols import Operator
from fracjax.methods._radau import modes as mode_sums
from fracjax.methods._radau.control import select
from fracjax.methods._radau.lanes import Pair, mix
from fracjax.methods._radau.march import fetch, put, store
from fracjax.methods._radau.modes import Memory, Modes
from fracjax.methods._radau.step import Equation, step_gains
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import Step, entry

# The last Chebyshev coefficient may be this share of `rtol`; the error is some 20 times smaller.
_INTERPOLATION_SHARE = 0.03
# That of a derivative of the weights may be this much larger.
_DERIVATIVE_LOOSENING = 30.0


class Weights(NamedTuple):
    """Chebyshev coefficients in a group's coordinate.

    Each table has the axes (entry, derivative, coefficient, ..., components or 1). Derivative 0 is
    the value, and the others are in the operator's numbers.
    """

    #: The blocks of W, as (later stages, earlier stages); see `block_index`.
    blocks: Array
    #: For each step, the eigenvalues of its diagonal block, as (real and imaginary, eigenvalues).
    gains: Array
    #: How large each coefficient is at most, as a multiple of what the last one is allowed.
    sizes: Array

    @property
    def excess(self) -> Array:
        """The error of the interpolation, as a multiple of what is allowed."""
        return self.sizes[-1]


def block_index(later: Array, earlier: Array) -> Array:
    """Where a block lies in the packed lower triangle."""
    return lax.shift_right_logical(later * (later + 1), jnp.int32(1)) + earlier


def bare_equation(operator: Operator, timeline: Any = None, modes: Any = None) -> Equation:
    """For those of the single solver's functions that read no more than this."""
    fields: dict[str, Any] = dict.fromkeys(Equation._fields)
    return Equation(**fields)._replace(operator=operator, timeline=timeline, modes=modes)


def _with_derivatives(function: Callable, operator: Operator, numbers: tuple[int, ...]) -> Any:
    """Stacks `function(operator)` and its derivative in each number of these leaves."""
    leaves, structure = jax.tree.flatten(operator)

    def of_leaf(index: int) -> Any:
        def changed(x: Array) -> Any:
            new = x.reshape(leaves[index].shape)
            return function(
                jax.tree.unflatten(structure, [*leaves[:index], new, *leaves[index + 1 :]])
            )

        slopes = jax.jacfwd(changed)(leaves[index].ravel())
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), slopes)

    value = jax.tree.map(lambda x: x[None], function(operator))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), value, *map(of_leaf, numbers))


def modes_at_nodes(group: Nodes, rtol: float, reach: float, numbers: tuple[int, ...]) -> Modes:
    """With an axis of nodes. The weights and the constant then have an axis of derivatives."""
    span = group.edges[0, -1] - group.edges[0, 0]

    def at(operator: Operator) -> Modes:
        build = functools.partial(
            mode_sums.build_modes, span=jnp.where(span > 0, span, 1), rtol=rtol, reach=reach
        )
        weights, constant = _with_derivatives(
            lambda op: ((modes := build(op)).weights, modes.constant), operator, numbers
        )
        return build(operator)._replace(weights=weights, constant=constant)

    return jax.vmap(at)(group.operators)


def _each_node(function: Callable, *arguments: Any) -> Any:
    """`vmap`, where a leading axis of length 1 is shared. One node needs no matrix products."""
    axes = jax.tree.map(lambda x: 0 if len(x) > 1 else None, arguments)
    arguments = jax.tree.map(lambda x: x if len(x) > 1 else x[0], arguments)
    if jax.tree.leaves(axes):
        return jax.vmap(function, axes)(*arguments)
    return jax.tree.map(lambda x: x[None], function(*arguments))


def memory_weights(
    group: Nodes, modes: Modes, mesh: Mesh, wait: Array, rtol: float, numbers: tuple[int, ...]
) -> Weights:
    """`wait` is the time to the first output; `numbers` are the operator's leaves to vary."""
    dtype, capacity = wait.dtype, mesh.steps.start.size
    tableau = radau_tableau(dtype)
    stages, (nodes, derivatives, kernels) = tableau.nodes.size, modes.constant.shape
    transform, spans = to_chebyshev(nodes).astype(dtype), jnp.diff(group.edges).T
    # The modes are linear in their weights. So each kernel and each derivative of one is fed a
    # unit rate at each stage, as if those were so many components.
    tiled = Pair(*(jnp.tile(x.reshape(nodes, -1, x.shape[-1]), (stages, 1)) for x in modes.weights))
    same_exponents = jax.tree.map(lambda x: x[0], group.operators).growth() is None
    fed = modes._replace(
        weights=tiled,
        constant=jnp.tile(modes.constant.reshape(nodes, -1), stages),
        exponents=jax.tree.map(lambda x: x[:1] if same_exponents else x, modes.exponents),
    )
    units = np.repeat(np.eye(stages, dtype=dtype), derivatives * kernels, axis=1)

    def lengths(index: Array) -> Array:
        step = fetch(mesh.steps, index)
        return step.length * entry(spans, step.segment)

    def own(operator: Operator, h: Array) -> tuple[Array, Array]:
        def gains_of(operator: Operator) -> Array:
            gains = step_gains(bare_equation(operator), Step(jnp.int32(0), 0 * h, h), h, 1.0)
            return jnp.stack([gains.real, gains.imag])

        gains = _with_derivatives(gains_of, operator, numbers)
        projectors = (tableau.from_eigen[:, None] * tableau.to_eigen.T)[..., None]
        parts = (
            gains[:, 0, None, None] * projectors.real - gains[:, 1, None, None] * projectors.imag
        )
        return gains, jnp.sum(parts, axis=3)

    def absorbed(fed: Modes, h: Array) -> Memory:
        empty = mode_sums.empty_memory(fed, jnp.zeros_like(units[0]))
        response = mode_sums.responses(tableau, fed.exponents, h)
        return mode_sums.remember(tableau, fed, empty, response, h, jnp.asarray(units))

    def carried(fed: Modes, memory: Memory, h: Array) -> tuple[Memory, Array]:
        response = mode_sums.responses(tableau, fed.exponents, h)
        block = mode_sums.history(tableau, fed, memory, response, h)
        block = jnp.moveaxis(block.reshape(stages, stages, derivatives, kernels), 2, 0)
        return mode_sums.remember(tableau, fed, memory, response, h, None), block

    def coefficients(values: Array) -> Array:
        return jnp.swapaxes(mix(transform, values), 0, 1)

    def sizes_of(values: Array, block: Array) -> Array:
        """Each row of W sums its blocks' least size at any node, and their coefficients' sizes."""
        parts = jnp.max(jnp.sum(abs(block), axis=3), axis=2).reshape(-1, kernels)
        size = jnp.min(jnp.sum(abs(values[:, :1, -1]), axis=2), axis=0)
        return jnp.concatenate([size, parts])

    def with_block(tables: tuple, values: Array, later: Array, earlier: Array) -> tuple:
        (blocks, sums), block = tables, coefficients(values)
        if nodes > 1:
            sums = store(sums, entry(sums, later) + sizes_of(values, block), later)
        return store(blocks, block, block_index(later, earlier)), sums

    def from_step(earlier: Array, state: tuple) -> tuple:
        def to_step(later: Array, state: tuple) -> tuple:
            memory, block = _each_node(carried, fed, state[0], lengths(later))
            return memory, with_block(state[1], block, later, earlier)

        gains, block = _each_node(own, group.operators, lengths(earlier))
        tables = with_block(state[1], block, earlier, earlier)
        first = (_each_node(absorbed, fed, lengths(earlier)), tables)
        _, tables = lax.fori_loop(earlier + 1, mesh.used, to_step, first)
        return store(state[0], coefficients(gains), earlier), tables

    def to_row(later: Array, state: tuple) -> tuple:
        """A GPU carries what every earlier step has left in the modes at once."""
        memories, blocks, sums = state
        moved, row = jax.vmap(lambda x: _each_node(carried, fed, x, lengths(later)))(memories)
        memories = jax.vmap(select)(numbered < later, moved, memories)
        row = jax.vmap(select)(numbered < later, row, diagonal)
        row = jax.vmap(select)(numbered <= later, row, jnp.zeros_like(row))
        series = jax.vmap(coefficients)(row)
        if nodes > 1:
            sums = store(sums, jnp.sum(jax.vmap(sizes_of)(row, series), axis=0), later)
        return memories, put(blocks, series, block_index(later, 0 * later)), sums

    numbered = jnp.arange(capacity, dtype=jnp.int32)
    gains = jnp.zeros((capacity, derivatives, nodes, 2, tableau.eigenvalues.size, kernels), dtype)
    entries = capacity * (capacity + 1) // 2
    blocks = jnp.zeros((entries, derivatives, nodes, stages, stages, kernels), dtype)
    sums = jnp.zeros((capacity, 1 + derivatives * nodes, kernels), dtype)
    if on_cpu():
        gains, (blocks, sums) = lax.fori_loop(
            jnp.int32(0), mesh.used, from_step, (gains, (blocks, sums))
        )
    else:
        memories = jax.vmap(lambda step: _each_node(absorbed, fed, lengths(step)))(numbered)
        gains, diagonal = jax.vmap(lambda k: _each_node(own, group.operators, lengths(k)))(numbered)
        gains, first = jax.vmap(coefficients)(gains), (memories, blocks, sums)
        _, blocks, sums = lax.fori_loop(jnp.int32(0), mesh.used, to_row, first)
    if nodes == 1:
        return Weights(blocks, gains, jnp.zeros(1, dtype))
    # An error made before the first output counts only as much as it does there.
    ahead = jax.vmap(mode_sums.kernel_transform, (0, None))(group.operators, 1 / wait[None])
    size = jnp.maximum(sums[:, :1], jnp.min(abs(ahead), axis=0))
    allowed = max(_INTERPOLATION_SHARE * rtol, mode_sums.finest_error(dtype) / 4)
    loosening = np.r_[1, [_DERIVATIVE_LOOSENING] * (derivatives - 1)].astype(dtype)[:, None]
    sizes = jnp.max(sums[:, 1:] / (allowed * size), axis=(0, 2)).reshape(derivatives, nodes)
    return Weights(blocks, gains, jnp.max(sizes / loosening, axis=0))
