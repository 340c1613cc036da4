"""A pass of a tile over its mesh, forwards in time.

Each member is judged by the error estimate of a single solve, and must pass on every step. A mesh
that suits the solution need not suit its derivative. So a pass that serves a gradient also carries
one tangent, in a direction that mixes all the inputs being differentiated, and judges that too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax._batch import switches
from fracjax._batch.problems import Leaves
from fracjax._batch.step import Edge, TileStep
from fracjax._batch.tile import Tile
from fracjax._batch.workspace import Direction, Record, Workspace
from fracjax._jax.placement import on_cpu
from fracjax.methods._radau import error, probe
from fracjax.methods._radau.error import ErrorWeights, Sizes
from fracjax.methods._radau.lanes import largest, matvec
from fracjax.methods._radau.linear import DenseLanes, diagonals, is_regular, jacobians_at
from fracjax.methods._radau.march import fetch, store, with_peaks
from fracjax.methods._radau.peaks import Peaks
from fracjax.methods._radau.timeline import entry

# The tangent serves only for its error estimate, so its iteration gets this share of the tolerance.
_TANGENT_SHARE = 0.1
# The error charged to a step whose equations were not solved: enough to halve it.
_UNSOLVED = 60.0
# A step is refined for errors up to this multiple of the typical one among those that failed.
_OUTLIER = 30.0


class Verdict(NamedTuple):
    #: Whether every step's equations were solved.
    solved: Array
    #: Whether every step also met the tolerance.
    passed: Array
    iterations: Array


def _along(direction: Direction, tile: Tile, function: Callable, *more: tuple[Array, Array]) -> Any:
    """The derivative of `function(tile, ...)`; `more` pairs further arguments with tangents."""

    def moved(rows: Leaves, *arguments: Array) -> Any:
        return function(tile._replace(problems=tile.problems.with_rows(rows)), *arguments)

    pairs = [(tile.problems.rows_of(direction.leaves), direction.leaves), *more]
    primals, tangents = zip(*pairs, strict=True)
    return jax.jvp(moved, primals, tangents)[1]


def _follow_tangent(
    step: TileStep,
    direction: Direction,
    edge: Edge,
    space: Workspace,
    record: Record,
    linearisation: DenseLanes,
    error_weights: ErrorWeights,
) -> tuple[Edge, Workspace, Array]:
    """The tangent after a step, and its error as a multiple of what is allowed."""
    assert space.tangent is not None
    tile, times, values = step.tile, step.times, record.values
    so_far = step.number, space.solution.rates, (jnp.int32(0), step.number + 1)
    slopes = [
        tile.convolve(*so_far, jnp.zeros_like(values), derivative)
        for derivative in range(1, len(direction.operator) + 1)
    ]
    known = _along(direction, tile, lambda tile: tile.free_response(times))
    known += sum(amount * slope for amount, slope in zip(direction.operator, slopes, strict=True))

    def rates_at(tangent: Array) -> Array:
        rates = lambda tile, values: tile.stage_rates(times.stages, values)  # noqa: E731
        return _along(direction, tile, rates, (values, tangent))

    def allowed(size: Array) -> Array:
        peak = jnp.maximum(edge.peak, size)
        coming = peak * jnp.maximum(error_weights.rise, 1)
        return probe.tolerance(coming, peak, error_weights, tile.problems.settings)

    after, history, root = step.solve(
        edge,
        space.tangent,
        step.guess(edge, space.tangent),
        known,
        rates_at,
        linearisation,
        lambda x: _TANGENT_SHARE * allowed(x),
    )
    excess = largest(error.fading_error(root.values, error_weights) / allowed(after.peak))
    records = store(space.records, record._replace(operator_slopes=slopes), step.number)
    space = space._replace(tangent=history, records=records)
    return after, space, jnp.where(root.converged, excess, jnp.nan)


def _watch_switches(
    step: TileStep, direction: Direction | None, opens: Array, values: Array, before: Array
) -> tuple[Array, Array]:
    """The sides on a step, and the members whose switches a shared mesh can serve there."""
    tile, times = step.tile, step.times
    sides = jnp.where(opens, switches.sides_at(tile, times.stages[0], values[1]), before)
    smooth = switches.keeps_sides(tile, times, values, sides)
    if direction is not None and (found := tile.problems.rates.switches):
        # The breaks stand still in this gradient, so a switch at one must too.
        margins = functools.partial(switches.margins_at, t=times.first, y=values[0], sides=sides)
        moves = (_along(direction, tile, margins) != 0) | ~found.timed[:, None]
        smooth &= (step.number == 0) | ~jnp.any(moves & (sides != before), axis=0)
    return sides, smooth


def _worst(excess: Array) -> Array:
    """The error to refine a step for. A few members far worse than the rest wait for their turn."""
    logs = jnp.log(jnp.clip(excess, 1, 1e30))
    typical = jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(excess > 1, dtype=logs.dtype), 1))
    return jnp.minimum(jnp.max(excess), _OUTLIER * typical)


class _State(NamedTuple):
    number: Array
    solution: Edge
    tangent: Edge | None
    #: See `Sizes.headroom`.
    headroom: Array
    #: Those of the switches in this segment; None if f has none.
    sides: Array | None
    outputs: Array
    verdict: Verdict
    space: Workspace
    peaks: Peaks | None


def _advance(tile: Tile, direction: Direction | None, state: _State) -> _State:
    number, edge, tangent, headroom, sides, outputs, verdict, space, peaks = state
    settings, times = tile.problems.settings, tile.times(number)
    step = TileStep(tile, number, times, verdict.solved)
    here, opens, before = fetch(tile.shared.mesh.steps, number), tile.opens(number), None
    if edge.impulses is not None:
        before, edge = edge.y, edge.after(tile.impulses(number, edge.y))
        if direction is not None and tangent is not None:
            impulses = lambda tile, y: tile.impulses(number, y)  # noqa: E731
            tangent = tangent.after(_along(direction, tile, impulses, (before, tangent.y)))
    sizes = Sizes(edge.peak, jnp.where(opens, Sizes.opening(edge.y, edge.peak).headroom, headroom))

    middle, guess = len(times.stages) // 2, step.guess(edge, space.solution)
    jacobian = jacobians_at(
        functools.partial(tile.rates, times.stages[middle]),
        guess.values[middle],
    )
    linearisation = DenseLanes.of(jacobian, tile.gains(number), verdict.solved)
    error_weights = error.weigh_errors(
        tile.kernel_weights(times, outputs),
        diagonals(jacobian),
        matvec(abs(jacobian), abs(edge.y)),
        edge.y,
        edge.peak,
        settings.rtol,
    )
    after, history, root = step.solve(
        edge,
        space.solution,
        guess,
        tile.free_response(times),
        functools.partial(tile.stage_rates, times.stages),
        linearisation,
        lambda size: error.newton_tolerance(size, sizes, error_weights, settings),
    )
    space = space._replace(solution=history)
    estimate, allowed = error.assess(
        root.values, root.rates, edge.rate, sizes, error_weights, settings
    )
    excess = largest(estimate / allowed)

    on_step = (outputs, tile.outputs_after(number, times, outputs))
    if direction is None or tangent is None:
        assert space.rows is not None
        space = space._replace(rows=tile.write(times, on_step, root.values, space.rows))
    else:
        record = Record(root.values[1:], linearisation.inverses, [], on_step, before)
        tangent, space, tangent_excess = _follow_tangent(
            step, direction, tangent, space, record, linearisation, error_weights
        )
        excess = jnp.maximum(excess, tangent_excess)

    solved = verdict.solved & root.converged & is_regular(linearisation.flips, here)
    solved &= ~jnp.isnan(excess) & (largest(after.peak) <= error.largest_state(excess.dtype))
    excess = jnp.where(verdict.solved & (here.length > 0), jnp.where(solved, excess, _UNSOLVED), 0)
    if sides is not None:
        sides, smooth = _watch_switches(step, direction, opens, root.values, sides)
        # No finer mesh would help the others.
        solved, excess = solved & smooth, jnp.where(smooth, excess, 0)
    worst = jnp.maximum(entry(space.excess, number), _worst(excess))
    space = space._replace(excess=store(space.excess, worst, number))
    passed = verdict.passed & solved & (excess <= 1)
    verdict = Verdict(solved, passed, verdict.iterations + root.iterations)
    if peaks is not None:
        peaks = peaks.after(root.values, times.opening + times.start, times.length, settings)
    return _State(
        number + 1, after, tangent, sizes.headroom, sides, on_step[1], verdict, space, peaks
    )


def integrate(
    tile: Tile, space: Workspace, direction: Direction | None
) -> tuple[Workspace, Verdict]:
    """Fill in the outputs, or with a direction the records for the adjoint."""
    y0, outputs, tangent = tile.y0, tile.outputs_at_start(), None
    events = tile.timelines.firings is not None
    if direction is None and not on_cpu():
        assert space.rows is not None
        space = space._replace(rows=jnp.broadcast_to(y0, space.rows.shape))
    elif direction is None:
        rows = lax.fori_loop(0, jnp.max(outputs), lambda k, rows: store(rows, y0, k), space.rows)
        space = space._replace(rows=rows)
    else:
        tangent = Edge.at(_along(direction, tile, lambda tile: tile.y0), events)
    verdict = Verdict(tile.wanted, tile.wanted, jnp.int32(0))
    found = tile.problems.rates.switches
    sides = jnp.zeros((found.timed.size, y0.shape[1]), y0.dtype) if found else None
    peaks = Peaks.start(y0, tile.problems.stacked.problem.t0, tile.problems.settings)
    last = lax.while_loop(
        lambda state: (state.number < tile.shared.mesh.used) & jnp.any(state.verdict.solved),
        functools.partial(_advance, tile, direction),
        _State(
            jnp.int32(0),
            Edge.at(y0, events),
            tangent,
            0 * y0,
            sides,
            outputs,
            verdict,
            space,
            peaks,
        ),
    )
    if last.peaks is not None and last.space.rows is not None:
        return last.space._replace(rows=with_peaks(last.space.rows, last.peaks)), last.verdict
    return last.space, last.verdict
