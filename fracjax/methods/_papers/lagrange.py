"""The two-step Lagrange scheme of Toufik and Atangana."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from fracjax._numerics import newton
from fracjax._numerics.arrays import as_count, precision
from fracjax._numerics.status import Status
from fracjax._operators.response import Response
from fracjax.methods._base import Method, Outcome, Problem, Settings
from fracjax.methods._papers import accuracy, roots
from fracjax.methods._papers.accuracy import frozen, in_chunks, inside, largest_gain, span_of
from fracjax.methods._papers.choices import as_flag

_MAX_STEPS = 100_000


class _Grid(NamedTuple):
    ts: Array
    #: The first row is the state just after any jump.
    ys: Array
    #: A `Status` code for each row.
    status: Array


class TwoStepLagrange(Method):
    """The two-step Lagrange scheme of Toufik and Atangana, on `steps` equal steps.

    On each step f is the line through its last two values, integrated exactly against the kernel.
    Work grows as steps², and the scheme is not for stiff problems. It takes no `breaks`.

    Under an operator that jumps, y has a term κ f(t, y), which is solved for at each step.
    `lagged=True` takes it from the step before, as the scheme is printed: that is of first order,
    and diverges if κ ∂f/∂y has an eigenvalue outside the unit circle.
    """

    default_rtol: ClassVar[float | None] = accuracy.DEFAULT_RTOL
    steps: int = eqx.field(static=True)
    lagged: bool = eqx.field(static=True)

    def __init__(self, steps: int = 2000, *, lagged: bool = False):
        self.steps = as_count(steps, "steps", 1, _MAX_STEPS)
        self.lagged = as_flag(lagged, "lagged")

    def run(self, problem: Problem, settings: Settings) -> Outcome:
        if problem.breaks.size:
            raise ValueError(
                "TwoStepLagrange takes no `breaks`, since its steps are equal and it extrapolates "
                "f across them. Every other method takes them."
            )
        grid = _march(problem, self.steps, self.lagged)
        ys = _interpolate(problem, grid.ys, problem.ts)
        estimate = self._estimate(frozen(problem), frozen(grid.ys), settings)
        end, first = problem.ts.max(), jnp.argmax(grid.status != 0)
        status = grid.status[first]
        reached = jnp.where(first > 1, grid.ts[first - 1], problem.t0)
        reached = jnp.where((status == 0) | (status == Status.TOLERANCE_NOT_MET), end, reached)
        # With only t0 to report, the grid has no span to cover.
        status, estimate = (jnp.where(end > problem.t0, part, 0) for part in (status, estimate))
        outcome = Outcome(ys, status, reached, {"steps": jnp.asarray(self.steps)}, grid.ys)
        return accuracy.judged(problem, settings, outcome, estimate)

    def _estimate(self, problem: Problem, rows: Array, settings: Settings) -> Array:
        finer, h = _march(problem, 2 * self.steps, self.lagged), span_of(problem) / self.steps
        waits = problem.ts - problem.t0
        early = accuracy.early_error(
            problem, waits, h, lambda ts: self.residual(problem, settings, rows, ts)
        )
        # At one time the errors of the scheme and of interpolation can cancel, but not over a step.
        step = jnp.minimum(jnp.ceil(waits / h), self.steps)
        around = problem.t0 + h * jnp.stack([step, step - 0.5])
        ts = jnp.append(problem.ts, jnp.where(waits < h, problem.ts, around))
        ys, finer_ys = (_interpolate(problem, values, ts) for values in (rows, finer.ys))
        estimate = accuracy.estimate_error(ys, finer_ys, early, abs(finer.ys).max(0), settings)
        return jnp.where(finer.status.any(), jnp.inf, estimate)

    def evaluate(self, problem: Problem, settings: Settings, data: Any, ts: Array) -> Array:
        return _interpolate(problem, data, ts)

    def residual(self, problem: Problem, settings: Settings, data: Any, ts: Array) -> Array:
        span = span_of(problem)
        h, close = span / self.steps, 64 * precision().eps * span
        response = Response(problem.operator.symbol, span, problem.operator.growth())
        # The interpolant is a jump, and a ramp from each grid point.
        bends = jnp.diff(jnp.diff(data, axis=0) / h, axis=0, prepend=problem.dy0[None])

        def residuals(ts: Array) -> Array:
            elapsed = jnp.maximum(ts - problem.t0, 2 * close)
            lags = elapsed[:, None] - h * jnp.arange(self.steps)
            ramps = jnp.where((lags > close)[..., None], response.ramp(lags), 0)
            derivative = response.step(elapsed) * (data[0] - problem.y0) + (ramps * bends).sum(1)
            times = inside(ts, problem.t0, problem.ts.max())
            return derivative - jax.vmap(problem.f)(times, _between(data, elapsed / h))

        return in_chunks(residuals, ts)


def _between(rows: Array, position: Array) -> Array:
    index = jnp.clip(jnp.ceil(position).astype(int) - 1, 0, len(rows) - 2)
    return rows[index] + (position - index)[:, None] * (rows[index + 1] - rows[index])


def _interpolate(problem: Problem, rows: Array, ts: Array) -> Array:
    ys = _between(rows, (ts - problem.t0) / span_of(problem) * (len(rows) - 1))
    return jnp.where((ts > problem.t0)[:, None], ys, problem.y0)


def _weights(problem: Problem, steps: int) -> tuple[Array, Array]:
    """The weight of f by the number of steps since it, and the extra weight of the first f."""
    operator, span = problem.operator, span_of(problem)
    jump = 0.0 if operator.jump() is None else operator.jump()
    response = Response(lambda s: 1 / operator.symbol(s) - jump, span, operator.growth())
    h = span / steps
    lags = h * jnp.arange(1, steps + 1)

    def increments(values: Array) -> Array:
        return jnp.diff(values, axis=0, prepend=0)

    level = increments(response.step(lags))
    slope = increments(response.ramp(lags)) / h - response.step(lags) + level
    # The first step has no earlier value, and holds f constant.
    return level + increments(slope), -slope


def _jump(problem: Problem, t: Array, base: Array, guess: Array, first: bool) -> newton.Root:
    """The root of y = base + κ f(t, y)."""
    jump = jnp.atleast_1d(problem.operator.jump())

    def equations(change: Array, factor: Any = 1.0) -> Array:
        return change - factor * jump * problem.f(t, base + change)

    def size(change: Array) -> Array:
        return abs(base) + abs(change)

    def gain(change: Any = 0.0, active: Any = True) -> Array:
        return largest_gain(problem.f, t[None], (base + change)[None], jump, active)

    def search(start: Array) -> newton.Root:
        if not first:
            return newton.iterate(equations, start, size, newton.tight_tolerance(), 30)
        root = roots.follow(roots.Equations(equations, size, gain), start, warm=False)
        # A linear problem's root can pass through infinity on the way, and come back.
        connected = gain(root.x, size(root.x) > 0) < 1
        return root._replace(status=jnp.where(connected, root.status, Status.JUMP_FAILED))

    root = newton.implicit(equations, guess, search)
    solved = root.success | (root.status == Status.NOT_FINITE)
    failure = Status.JUMP_FAILED if first else Status.NEWTON_FAILED
    return root._replace(status=jnp.where(solved, root.status, int(failure)))


def _march(problem: Problem, steps: int, lagged: bool) -> _Grid:
    jump = problem.operator.jump()
    implicit = jump is not None and not lagged
    elapsed = span_of(problem) * (jnp.arange(steps + 1) / steps)
    ts = inside(problem.t0 + elapsed, problem.t0, problem.ts.max())
    weights, extra = _weights(problem, steps)
    if jump is not None and lagged:
        weights = weights + jump * (jnp.arange(steps) == 0)[:, None]
    padded = jnp.concatenate([jnp.zeros_like(weights), weights])

    @jax.checkpoint  # or a gradient would keep steps² weights
    def spread(step: Array, rate: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(padded, steps - step, steps) * rate

    def advance(carry: Any, step: Array) -> tuple[Any, Any]:
        future, rate, change = carry
        future = future + spread(step, rate)
        y, status = future[step], jnp.zeros((), int)
        if implicit:
            change, status, _ = _jump(problem, ts[step + 1], y, change, first=False)
            y = y + change
        rate = problem.f(ts[step + 1], y)
        return (future, rate, change), (y, status)

    change, status = jnp.zeros_like(problem.y0), jnp.zeros((), int)
    if implicit:
        change, status, _ = _jump(problem, ts[0], problem.y0, change, first=True)
    start = problem.y0 + change
    rate = problem.f(ts[0], start)
    future = problem.y0 + problem.dy0 * elapsed[1:, None] + extra * rate
    _, (ys, statuses) = jax.lax.scan(advance, (future, rate, change), jnp.arange(steps))
    ys, statuses = jnp.concatenate([start[None], ys]), jnp.append(status, statuses)

    statuses = jnp.where(jnp.isfinite(ys).all(axis=1), statuses, int(Status.NOT_FINITE))
    # Overflow after runaway growth is the scheme's instability, or a blow-up, and no fault of f.
    runaway = jnp.cumsum(abs(ys).max(axis=1) > precision().max ** 0.25) > 0
    statuses = jnp.where(runaway & (statuses != 0), int(Status.TOLERANCE_NOT_MET), statuses)
    return _Grid(ts, ys, statuses)
