"""One step of a tile: its stage equations, for the solution or for its tangent."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fracjax._batch.tile import StepTimes, Tile
from fracjax._batch.workspace import History
from fracjax._jax.fusion import computed_once
from fracjax._jax.placement import on_cpu
from fracjax.methods._radau import newton
from fracjax.methods._radau.lanes import FEW_COMPONENTS, Pair, magnitude, mix
from fracjax.methods._radau.linear import DenseLanes
from fracjax.methods._radau.march import store
from fracjax.methods._radau.polynomial import last_slope
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import entry

# With another member's Jacobian, the iteration gets this many turns more.
_EXTRA_TURNS = 20
# A GPU takes this many before it makes the host wait to hear whether they were enough.
_UNCHECKED_TURNS = 2


def iterate(
    equations: Callable[[Array], tuple[Array, Array]],
    inverses: Pair,
    guess: Array,
    tolerance: Callable[[Array], Array],
    wanted: Array,
    transposed: bool = False,
) -> newton.Iterate:
    """Newton's iteration for a tile. `equations` gives their defect, and the rates."""

    def correct(values: Array) -> tuple[Array, Array]:
        defect, rates = equations(values)
        return newton.precondition(inverses, defect, transposed), rates

    extra, unchecked = guess.shape[1] > FEW_COMPONENTS, not on_cpu()
    turns = _EXTRA_TURNS * extra, _UNCHECKED_TURNS * unchecked
    return newton.iterate(correct, guess, tolerance, wanted, *turns)


class Edge(NamedTuple):
    """The solution or its tangent between two steps."""

    y: Array
    rate: Array
    slope: Array
    peak: Array
    #: Where the last tile's curvature improved the guess on the last step.
    follows: Array
    #: What events have added so far; None without any.
    impulses: Array | None

    @classmethod
    def at(cls, y0: Array, events: bool) -> "Edge":
        zeros = jnp.zeros_like(y0)
        return cls(y0, zeros, zeros, abs(y0), jnp.zeros(y0.shape, bool), zeros if events else None)

    def after(self, impulses: Array) -> "Edge":
        assert self.impulses is not None
        y = self.y + impulses
        peak = jnp.maximum(self.peak, abs(y))
        return self._replace(y=y, peak=peak, impulses=self.impulses + impulses)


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

    def guess(self, edge: Edge, history: History) -> Guess:
        nodes = radau_tableau(edge.y.dtype).nodes[:, None, None]
        slope = jnp.where(self.times.start == 0, 0, edge.slope)
        line = edge.y + slope * (self.times.length * nodes)
        if history.curvature is None:
            return Guess(line, line, jnp.zeros_like(line))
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
        linearisation: DenseLanes,
        tolerance: Callable[[Array], Array],
    ) -> tuple[Edge, History, newton.Iterate]:
        """Solve Y = known + W rates(Y) on this step. The values start with those at the edge."""
        known = known if edge.impulses is None else known + edge.impulses
        known = self.tile.convolve(self.number, history.rates, (jnp.int32(0), self.number), known)
        block = self.tile.block(self.number, self.number)

        def equations(values: Array) -> tuple[Array, Array]:
            rates = rates_at(values)
            return (known - values) + mix(block, rates), rates

        root = iterate(
            equations,
            linearisation.inverses,
            guess.values,
            lambda values: tolerance(jnp.maximum(magnitude(values), abs(edge.y))),
            self.wanted,
        )
        # Evaluating f again would multiply the remaining error by the stiffness.
        rates = computed_once(root.rates + linearisation.times(root.change))
        curvature = jnp.where(root.converged, root.values - guess.line, 0)
        missed = curvature[-1] - guess.curvature[-1]
        after = Edge(
            y=root.values[-1],
            rate=rates[-1],
            slope=last_slope(root.values, self.times.length),
            peak=jnp.maximum(edge.peak, magnitude(root.values)),
            follows=abs(missed) < abs(curvature[-1]),
            impulses=edge.impulses,
        )
        root = root._replace(values=jnp.concatenate([edge.y[None], root.values]), rates=rates)
        history = history._replace(rates=self.tile.stored(history.rates, rates, self.number))
        if history.curvature is not None:
            history = history._replace(curvature=store(history.curvature, curvature, self.number))
        return after, history, root
