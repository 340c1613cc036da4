"""One step of a tile: its stage equations, for the solution or for its tangent."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from fracjax._batch import newton
from fracjax._batch.newton import Linearisation
from fracjax._batch.tile import StepTimes, Tile
from fracjax._batch.workspace import History
from fracjax._jax.fusion import computed_once
from fracjax.methods._radau import error
from fracjax.methods._radau.march import store
from fracjax.methods._radau.modes import mix
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import entry


class Edge(NamedTuple):
    """The solution or its tangent between two steps."""

    y: Array
    rate: Array
    slope: Array
    peak: Array
    #: Where the last tile's curvature improved the guess on the last step.
    follows: Array

    @classmethod
    def at(cls, y0: Array) -> "Edge":
        zeros = jnp.zeros_like(y0)
        return cls(y0, zeros, zeros, abs(y0), jnp.zeros(y0.shape, bool))


class Guess(NamedTuple):
    values: Array
    #: Its two parts; the second counts only where `Edge.follows`.
    line: Array
    curvature: Array


class TileStep(NamedTuple):
    """What the solution and its tangent share on one step."""

    tile: Tile
    number: Array
    times: StepTimes
    wanted: Array

    def recall(self, rates: Array, total: Array, stop: Array, derivative: int = 0) -> Array:
        """`total` and what the steps before `stop` add to it."""

        def add(earlier: Array, total: Array) -> Array:
            block = self.tile.block(self.number, earlier, derivative)
            return total + mix(block, entry(rates, earlier))

        return lax.fori_loop(jnp.int32(0), stop, add, total)

    def guess(self, edge: Edge, history: History) -> Guess:
        nodes = radau_tableau(edge.y.dtype).nodes[:, None, None]
        slope = jnp.where(self.times.start == 0, 0, edge.slope)
        line = edge.y + slope * (self.times.length * nodes)
        # Read once and for all, or XLA would copy the whole history to write this row.
        curvature = computed_once(entry(history.curvature, self.number))
        return Guess(line + jnp.where(edge.follows, curvature, 0), line, curvature)

    def solve(
        self,
        edge: Edge,
        history: History,
        guess: Guess,
        known: Array,
        rates_at: Callable[[Array], Array],
        linearisation: Linearisation,
        tolerance: Callable[[Array], Array],
    ) -> tuple[Edge, History, newton.Iterate]:
        """Solve Y = known + W rates(Y) on this step. The values start with those at the edge."""
        known = self.recall(history.rates, known, self.number)
        block = self.tile.block(self.number, self.number)

        def equations(values: Array) -> tuple[Array, Array]:
            rates = rates_at(values)
            return (known - values) + mix(block, rates), rates

        root = newton.iterate(
            equations,
            functools.partial(newton.precondition, linearisation.inverses),
            guess.values,
            lambda values: tolerance(jnp.maximum(error.magnitude(values), abs(edge.y))),
            self.wanted,
        )
        # Evaluating f again would multiply the remaining error by the stiffness.
        rates = computed_once(root.rates + newton.matvec(linearisation.jacobian, root.change))
        curvature = jnp.where(root.converged, root.values - guess.line, 0)
        missed = curvature[-1] - guess.curvature[-1]
        gap = (1 - radau_tableau(known.dtype).nodes[-2]) * self.times.length
        after = Edge(
            y=root.values[-1],
            rate=rates[-1],
            slope=(root.values[-1] - root.values[-2]) / gap,
            peak=jnp.maximum(edge.peak, error.magnitude(root.values)),
            follows=abs(missed) < abs(curvature[-1]),
        )
        root = root._replace(values=jnp.concatenate([edge.y[None], root.values]), rates=rates)
        return after, store(history, History(rates, curvature), self.number), root
