"""What a pass over a mesh keeps of each step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fracjax._batch.problems import Leaves
from fracjax._batch.tile import Tile
from fracjax._jax.placement import on_cpu
from fracjax.methods._radau.lanes import FEW_COMPONENTS, Pair
from fracjax.methods._radau.tableau import radau_tableau


class Direction(NamedTuple):
    """The tangent's direction, with a row per member."""

    leaves: Leaves
    #: Along each derivative of the weights, in their order.
    operator: list[Array]


class History(NamedTuple):
    """The solution or its tangent at the stages of every step."""

    rates: Array
    #: By how much the last tile missed a straight line. Its members are often like this one's.
    #: None on a GPU, where one tile is most of a batch.
    curvature: Array | None


class Record(NamedTuple):
    """What the adjoint needs of a step."""

    values: Array
    inverses: Pair
    #: (∂W/∂a) F, for each of the operator's numbers a that is differentiated.
    operator_slopes: list[Array]
    outputs: tuple[Array, Array]
    #: y before any events with which the step begins; None without events.
    before: Array | None


class Workspace(NamedTuple):
    """Arrays with a row per step or output, which one tile hands on to the next."""

    solution: History
    #: The largest error on each step so far, as a multiple of what is allowed.
    excess: Array
    #: The outputs; None for a gradient.
    rows: Array | None
    #: Both None unless for a gradient.
    tangent: History | None
    records: Record | None

    @classmethod
    def empty(cls, tile: Tile, direction: Direction | None) -> "Workspace":
        (size, width), dtype = tile.y0.shape, tile.y0.dtype
        tableau, capacity = radau_tableau(dtype), tile.shared.mesh.steps.start.size
        stages = jnp.zeros((capacity, tableau.nodes.size, size, width), dtype)
        history, excess = History(stages, stages if on_cpu() else None), jnp.zeros(capacity, dtype)
        if direction is None:
            return cls(
                history, excess, jnp.zeros((tile.shared.ts.size, size, width), dtype), None, None
            )
        shape = (
            capacity,
            tableau.eigenvalues.size,
            size,
            size,
            1 if size > FEW_COMPONENTS else width,
        )
        inverse = jnp.zeros(shape, jnp.float32)
        counts = jnp.zeros((capacity, len(tile.timelines.edges)), jnp.int32)
        slopes = [stages] * len(direction.operator)
        before = None if tile.timelines.firings is None else stages[:, 0]
        records = Record(stages, Pair(inverse, inverse), slopes, (counts, counts), before)
        return cls(history, excess, None, history, records)
