"""How the methods of fixed resolution judge their own answers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from fracjax._numerics.arrays import no_derivative, precision
from fracjax._numerics.status import Status
from fracjax._operators.symbols import Operator
from fracjax.methods._base import Outcome, Problem, Settings

DEFAULT_RTOL = 1e-3
_CHUNK = 256
_EARLY_OUTPUTS = 12


def frozen(tree: Any) -> Any:
    """The tree with no derivatives."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, Array) else leaf, tree
    )


def span_of(problem: Problem) -> Array:
    """The length of the span, or 1 if it has none."""
    span = problem.ts.max() - problem.t0
    return jnp.where(span > 0, span, 1)


def inside(t: Array, start: Array, end: Array) -> Array:
    """Times moved just off the ends of a piece, so that `t > b` and `t >= b` agree in f."""
    info = precision()
    low, high = (
        edge + sign * (16 * info.eps * abs(edge) + info.tiny**0.5)
        for edge, sign in ((start, 1), (end, -1))
    )
    middle = (start + end) / 2
    moved = jnp.clip(t, jnp.minimum(low, middle), jnp.maximum(high, middle))
    return jax.lax.stop_gradient(moved) + (t - jax.lax.stop_gradient(t))


def in_chunks(function: Callable[[Array], Array], ts: Array) -> Array:
    """Apply a function of many times, with memory that does not grow with their number."""
    if len(ts) <= _CHUNK:
        return function(ts)
    chunks = jnp.pad(ts, (0, -len(ts) % _CHUNK), mode="edge").reshape(-1, _CHUNK)
    values = jax.lax.map(jax.checkpoint(function), chunks)
    return values.reshape(-1, values.shape[-1])[: len(ts)]


def reach(operator: Operator, lags: Array) -> Array:
    """About how far a unit of f moves y over each lag, with a last axis for the components."""
    growth = operator.growth()
    shift = 0.0 if growth is None else jnp.max(growth)
    return abs(1 / operator.symbol((shift + 1 / lags)[:, None] + 0j))


def starting_power(operator: Operator, lag: Array) -> Array:
    """The least a for which solutions start like t^a, after any jump, as seen at this lag."""
    jump = operator.jump()
    near, far = abs(reach(operator, lag * jnp.array([1.0, 2.0])) - (0 if jump is None else jump))
    return jnp.nanmin(jnp.append(jnp.log2(far / near), 1.0))


def largest_gain(
    f: Callable[[Array, Array], Array], ts: Array, ys: Array, reach: Array, active: Any = True
) -> Array:
    """The largest nearly real eigenvalue of reach · ∂f/∂y, over the points and `active` states.

    With the step response over some lag as `reach`, a gain above 1 means that a mode grows
    faster than that lag can resolve.
    """
    matrices = reach[..., None] * jax.vmap(jax.jacfwd(f, 1))(ts, ys)
    matrices = jnp.where(jnp.isfinite(matrices) & active, matrices, 0)
    # One at a time: JAX's LAPACK calls on stacks deadlock when every core is in one.
    modes = jax.lax.map(jnp.linalg.eigvals, matrices.reshape(-1, *matrices.shape[-2:]))
    return jnp.max(jnp.where(abs(modes.imag) <= modes.real / 2, modes.real, 0))


def early_error(
    problem: Problem, waits: Array, limits: Array, residual: Callable[[Array], Array]
) -> Array:
    """Each component's error at outputs whose wait since t0 or a break is below its limit.

    There the solution moves like t^a between the nodes, and two resolutions can miss that alike.
    """
    early = (waits > 0) & (waits < limits) & (problem.ts > problem.t0)
    chosen = jnp.argsort(jnp.where(early, waits, jnp.inf))[:_EARLY_OUTPUTS]

    def measure() -> Array:
        errors = abs(residual(problem.ts[chosen])) * reach(problem.operator, waits[chosen])
        return jnp.where(early[chosen, None], errors, 0).max(axis=0)

    return jax.lax.cond(early.any(), measure, lambda: jnp.zeros_like(problem.y0))


def estimate_error(
    ys: Array, finer: Array, early: Array, peak: Array, settings: Settings, order: Any = 1.0
) -> Array:
    """The error that a change on doubling the resolution implies, at this order of convergence.

    No order above 1 is trusted, so that is at least twice the change.

    It is relative to each component's largest output. `peak`, the largest value anywhere, keeps
    outputs that all fall on zeros of the solution from being judged against nothing.
    """
    scale = jnp.maximum(abs(finer).max(axis=0), 1e-3 * peak)
    if settings.atol is not None:
        scale += jnp.asarray(settings.atol) / settings.rtol
    change = jnp.maximum(abs(ys - finer).max(axis=0), early)
    removed = 1 - 0.5 ** jnp.clip(order, 0.1, 1)
    relative = jnp.where(change == 0, 0, change / (removed * scale))
    return jnp.where(jnp.isnan(relative), jnp.inf, relative).max()


def _without_jump_derivatives(problem: Problem, ys: Array) -> Array:
    """A fixed mesh does not move with a jump of f, so derivatives that should are NaN."""
    f: Any = problem.f
    if getattr(f, "switches", None) is None:
        return ys
    t0, y0, ts = frozen((problem.t0, problem.y0, problem.ts))
    sides, timed, jumps = f.sides(t0, y0), f.switches.timed, ~f.switches.corners
    # A jump in time that is among the breaks does move.
    edges = jnp.sort(jnp.clip(jnp.r_[t0, frozen(problem.breaks), ts.max()], t0, ts.max()))
    starts, ends = edges[:-1], edges[1:]
    first, last = (
        jax.vmap(f.sides, (0, None))(inside(t, starts, ends), y0) for t in (starts, ends)
    )
    moves = jnp.any((first != last) & timed & jumps)
    if (timed & jumps).any():
        ys += no_derivative(f.held(sides).margins(t0, y0)[timed & jumps], moves)
    if (~timed & jumps).any():
        crossed = jnp.any((jax.vmap(f.sides)(ts, frozen(ys)) != sides) & ~timed & jumps)
        ys += no_derivative((ys, f.inputs), crossed)
    return ys


def judged(problem: Problem, settings: Settings, outcome: Outcome, estimate: Array) -> Outcome:
    """The outcome with its estimate, and the failure that this implies, if any."""
    eps, growth = precision().eps, problem.operator.growth()
    exponent = 0.0 if growth is None else jnp.max(growth) * (problem.ts.max() - problem.t0)
    # Both resolutions share the kernel's table, so their difference misses its error.
    kernel_error = 100 * eps * jnp.expm1(frozen(exponent))
    estimate = jnp.where(outcome.status == 0, estimate + kernel_error + 10 * eps, jnp.inf)
    lost = kernel_error > settings.rtol
    status = jnp.select(
        [lost, outcome.status != 0, ~(estimate <= settings.rtol)],
        [int(Status.KERNEL_INACCURATE), outcome.status, int(Status.TOLERANCE_NOT_MET)],
        0,
    )
    t_reached = jnp.where(lost, problem.t0, outcome.t_reached)
    return outcome._replace(
        # A product, so that derivatives past a failure are NaN too.
        ys=_without_jump_derivatives(problem, outcome.ys)
        * jnp.where(problem.ts > t_reached, jnp.nan, 1)[:, None],
        status=status,
        t_reached=t_reached,
        stats=outcome.stats | {"error_estimate": estimate},
    )
