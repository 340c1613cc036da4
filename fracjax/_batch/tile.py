"""Members that are integrated side by side: their rates, their steps' times and their outputs.

Arrays have the members on their last axis, along which XLA vectorises. That axis has length 1
for what they all share.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._batch.interpolation import Interpolation
from fracjax._batch.mesh import Mesh
from fracjax._batch.problems import Problems
from fracjax._batch.weights import Weights, bare_equation, block_index
from fracjax._jax.fusion import computed_once
from fracjax._jax.placement import on_cpu
from fracjax._solver.solution import TracedProblem
from fracjax.methods._radau import error
from fracjax.methods._radau.lanes import FEW_COMPONENTS, Pair, mix
from fracjax.methods._radau.march import WINDOW, fetch, put, store
from fracjax.methods._radau.modes import Modes
from fracjax.methods._radau.polynomial import lagrange_weights
from fracjax.methods._radau.tableau import radau_tableau
from fracjax.methods._radau.timeline import Step, Timeline, entry, slack

# A GPU reads the history in panels of this many steps. Most meshes fit in the first.
PANEL = 32


class Discretisation(NamedTuple):
    """What all the tiles of a group share."""

    mesh: Mesh
    weights: Weights
    #: Only what the error estimate reads of them.
    modes: Modes
    #: The output times in order, then WINDOW infinities.
    ts: Array


class StepTimes(NamedTuple):
    """Where a step of the mesh lies for each member."""

    segment: Array
    opening: Array
    start: Array
    length: Array
    #: The step's start and its stages, strictly inside the segment.
    first: Array
    stages: Array
    #: The stages' times since t0.
    elapsed: Array


class Tile(NamedTuple):
    problems: Problems
    timelines: Timeline
    #: None if the members have the same weights.
    interpolation: Interpolation | None
    #: False for padding.
    wanted: Array
    shared: Discretisation

    @property
    def y0(self) -> Array:
        return self.problems.stacked.problem.y0.T

    def rates(self, t: Array, y: Array) -> Array:
        """f at one time, for y of shape (components, members)."""
        return self.stage_rates(t[None], y[None])[0]

    def stage_rates(self, times: Array, values: Array) -> Array:
        """Shape (stages, components, members), as `values`."""
        axis = 0 if times.shape[-1] > 1 else None
        times = times if axis == 0 else times[:, 0]
        if values.shape[1] > FEW_COMPONENTS:
            whole = functools.partial(self.problems.map, _rates, in_axes=(axis, 1), out_axes=1)
            return jax.vmap(whole)(times, values)
        # Stacking the components only outside `vmap` keeps the members on the last axis.
        parted = functools.partial(self.problems.map, _parted_rates, in_axes=(axis, 0))
        return jnp.stack(jax.vmap(parted)(times, list(jnp.unstack(values, axis=1))), axis=1)

    def free_response(self, times: StepTimes) -> Array:
        """What the solution would be at the stages if f were 0."""
        dy0 = jnp.atleast_2d(self.problems.stacked.problem.dy0).T
        return self.y0 + times.elapsed[:, None] * dy0

    def _read(self, table: Array, index: Array, derivative: int) -> Array:
        series = entry(table, index)[derivative]
        return series[0, ..., None] if self.interpolation is None else self.interpolation(series)

    def block(self, later: Array, earlier: Array, derivative: int = 0) -> Array:
        return self._read(self.shared.weights.blocks, block_index(later, earlier), derivative)

    def convolve(
        self,
        number: Array,
        rows: Array,
        others: tuple[Array, Array],
        total: Array,
        derivative: int = 0,
        transposed: bool = False,
    ) -> Array:
        """`total`, and a step's part of W `rows` or Wᵀ `rows` from a range of other steps."""

        def place(other: Array) -> Array:
            return block_index(other, number) if transposed else block_index(number, other)

        def add(other: Array, total: Array) -> Array:
            block = self._read(self.shared.weights.blocks, place(other), derivative)
            return total + mix(
                jnp.swapaxes(block, 0, 1) if transposed else block, entry(rows, other)
            )

        if on_cpu():
            return lax.fori_loop(*others, add, total)
        panel = min(PANEL, len(rows))

        def add_panel(count: Any, total: Array) -> Array:
            """One matrix product, with zeros for the steps that are out of the range."""
            first = count * panel
            steps = jnp.minimum(first, len(rows) - panel) + jnp.arange(panel, dtype=jnp.int32)
            within = (jnp.maximum(others[0], first) <= steps) & (steps < others[1])
            blocks = self.shared.weights.blocks[place(steps), derivative]
            blocks = jnp.where(within.reshape(-1, 1, 1, 1, 1), blocks, 0)
            blocks = jnp.swapaxes(blocks, 2, 3) if transposed else blocks
            if blocks.shape[-1] == 1:
                series = jnp.einsum("kcij,kjnm->cinm", blocks[..., 0], _window(rows, first, panel))
            else:
                series = jnp.einsum("kcijn,kjnm->cinm", blocks, _window(rows, first, panel))
            if self.interpolation is None:
                return total + series[0]
            return total + jnp.sum(series * self.interpolation.basis[:, None, None], axis=0)

        total = add_panel(0, total)
        with jax.named_scope("panels"):
            return lax.fori_loop(1, -(-others[1] // panel), add_panel, total)

    def stored(self, rows: Array, new: Array, number: Array) -> Array:
        """`rows` for `convolve`, whose zeros would not hide what a failed member has left there."""
        return store(rows, new if on_cpu() else jnp.where(jnp.isfinite(new), new, 0), number)

    def impulses(self, number: Array, y: Array) -> Array:
        """What events add to y as a step begins."""
        assert self.timelines.firings is not None
        segment = entry(self.shared.mesh.steps.segment, number)
        fires = (entry(jnp.moveaxis(self.timelines.firings, 0, -1), segment) > 0) & self.opens(
            number
        )
        given = fires, entry(self.timelines.edges.T, segment), y
        given = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], y.shape[-1])), given)
        return self.problems.map(_after_events, *given, in_axes=-1, out_axes=-1) - y

    def opens(self, number: Array) -> Array:
        """Whether a step is the first of its segment."""
        segments = self.shared.mesh.steps.segment
        return (entry(segments, number) != entry(segments, jnp.maximum(number - 1, 0))) | (
            number == 0
        )

    def gains(self, index: Array) -> Pair:
        return Pair(*self._read(self.shared.weights.gains, index, 0))

    def times(self, index: Array) -> StepTimes:
        step = fetch(self.shared.mesh.steps, index)
        nodes = radau_tableau(step.start.dtype).nodes
        points = jnp.asarray(np.r_[0, nodes], nodes.dtype)

        def of(timeline: Timeline) -> tuple:
            opening, closing = timeline.bounds(step.segment)
            start, length = step.start * (closing - opening), step.length * (closing - opening)
            inside = timeline.stage_times(Step(step.segment, start, length), points)
            elapsed = opening - timeline.edges[0] + (start + nodes * length)
            return opening, start, length, inside[0], inside[1:], elapsed

        return StepTimes(step.segment, *jax.vmap(of, out_axes=-1)(self.timelines))

    def kernel_weights(self, times: StepTimes, next_output: Array) -> error.KernelWeights:
        def of(member: TracedProblem, timeline: Timeline, start: Array, h: Array, t: Array) -> Any:
            opening, closing = timeline.bounds(times.segment)
            equation = bare_equation(member.problem.operator, timeline, self.shared.modes)
            wait = (jnp.minimum(t, closing) - opening) - start
            return error.kernel_weights(equation, Step(times.segment, start, h), wait)

        given = (self.timelines, times.start, times.length, self.shared.ts[next_output])
        if next_output.size > 1:
            return self.problems.map(of, *given, out_axes=-1)
        problems = self.problems if self.interpolation else self.problems.take(jnp.zeros(1, int))
        return problems.map(of, *jax.tree.map(lambda x: x[0], given), in_axes=None, out_axes=-1)

    def outputs_until(self, t: Array) -> Array:
        method = "scan" if on_cpu() else "compare_all"
        return jnp.searchsorted(self.shared.ts, t + slack(t), "right", method=method).astype(
            jnp.int32
        )

    def outputs_at_start(self) -> Array:
        return self.outputs_until(jax.vmap(lambda x: x.edges[x.next_live[0]])(self.timelines))

    def outputs_after(self, index: Array, times: StepTimes, before: Array) -> Array:
        """How many outputs lie behind once a step is done."""
        reached = self.outputs_until(times.opening + (times.start + times.length))
        reached = jnp.where(times.length > 0, jnp.maximum(reached, before), before)
        return jnp.where(index + 1 == self.shared.mesh.used, self.shared.ts.size - WINDOW, reached)

    def _over_outputs(
        self, times: StepTimes, outputs: tuple[Array, Array], visit: Callable, state: Array
    ) -> Array:
        """`visit` takes a window's start, its Lagrange weights and which of it is on the step."""
        (first, stop), width = outputs, WINDOW if on_cpu() else self.shared.ts.size

        def body(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            index, state = carry
            ts = _window(self.shared.ts, index, width)[:, None]
            fractions = jnp.clip(((ts - times.opening) - times.start) / times.length, 0, 1)
            weights = computed_once(jax.vmap(lagrange_weights, 1, 2)(fractions))[:, :, None]
            places = index + jnp.arange(width, dtype=jnp.int32)[:, None, None]
            return index + width, visit(index, weights, (first <= places) & (places < stop), state)

        if not on_cpu():
            return body((jnp.int32(0), state))[1]
        begin, end = jnp.min(jnp.where(first < stop, first, jnp.max(stop))), jnp.max(stop)
        return lax.while_loop(lambda carry: carry[0] < end, body, (begin, state))[1]

    def write(
        self, times: StepTimes, outputs: tuple[Array, Array], values: Array, rows: Array
    ) -> Array:
        """`rows` with the outputs on a step, from the values at its start and stages."""
        # As increments, so that a component that stands still is read exactly.
        increments = computed_once(values[1:] - values[0])

        def visit(index: Array, weights: Array, on_step: Array, rows: Array) -> Array:
            here = values[0] + mix(weights[:, 1:], increments)
            # With one timeline, rows past the step are written again by the next.
            if on_step.shape[-1] > 1 or not on_cpu():
                here = jnp.where(on_step, here, _window(rows, index, len(here)))
            return put(rows, here, index)

        return self._over_outputs(times, outputs, visit, rows)

    def write_transposed(
        self, times: StepTimes, outputs: tuple[Array, Array], cotangent: Array
    ) -> Array:
        """The cotangent of a step's values, from that of the rows."""

        def visit(index: Array, weights: Array, on_step: Array, total: Array) -> Array:
            rows = jnp.where(on_step, _window(cotangent, index, len(weights)), 0)
            if on_cpu():
                return total + mix(jnp.swapaxes(weights, 0, 1), rows)
            weights = jnp.where(on_step[:, None], weights, 0)
            if weights.shape[-1] == 1:
                return jnp.einsum("tv,tnm->vnm", weights[:, :, 0, 0], rows)
            return jnp.sum(weights * rows[:, None], axis=0)

        zeros = jnp.zeros((len(times.stages) + 1, *cotangent.shape[1:]), cotangent.dtype)
        return self._over_outputs(times, outputs, visit, zeros)


def _window(values: Array, start: Array, width: int) -> Array:
    return lax.dynamic_slice_in_dim(values, start, width, allow_negative_indices=False)


def _after_events(member: TracedProblem, fires: Array, t: Array, y: Array) -> Array:
    assert member.problem.events is not None
    return member.problem.events.applied(fires, t, y)


def _rates(member: TracedProblem, t: Array, y: Array) -> Array:
    return member.problem.f(t, y)


def _parted_rates(member: TracedProblem, t: Array, y: list[Array]) -> list[Array]:
    return list(member.problem.f(t, jnp.stack(y)))
