"""Finding the root of a method's equations that belongs to the true solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from fracjax._numerics import newton
from fracjax._numerics.newton import RUNNING, Root, VectorFunction
from fracjax._numerics.status import Status

_MAX_STAGES = 100
_STAGE_RTOL = 1e-4


class Equations(NamedTuple):
    """A nonlinear system that comes from D y = f."""

    #: Of the unknowns, and of a factor on f.
    residual: Callable[[Array, Any], Array]
    #: The magnitude against which each unknown's step is judged.
    size: VectorFunction
    #: The gain of the fastest growing mode at the start; see `largest_gain`.
    gain: Callable[[], Array]

    def whole(self, x: Array) -> Array:
        return self.residual(x, 1.0)


def one_step(equations: Equations, guess: Array) -> Array:
    """One Newton step, which from near a root measures the distance to it."""
    residual, jacobian, terms = newton.linearize(equations.whole, guess, equations.size(guess))
    return guess + newton.factored(jacobian, terms)(residual)


def by_newton(equations: VectorFunction, guess: Array, size: VectorFunction, rtol: Any) -> Root:
    return newton.iterate(equations, guess, size, rtol, 15, near=True)


def by_penalty(
    equations: VectorFunction, guess: Array, size: VectorFunction, rtol: Any, *, penalties: Array
) -> Root:
    """Minimise the squares of the relative residuals, times `penalties`, by Levenberg-Marquardt.

    Only a minimum at which the residuals vanish counts as success.
    """

    def advance(state: tuple[Root, Array]) -> tuple[Root, Array]:
        (x, _, steps), damping = state
        residual, jacobian, terms = newton.linearize(equations, x, size(x))
        moving = terms > 0  # a state that is zero and unfed stays exactly so
        weights = penalties / jnp.where(moving, terms, jnp.inf)
        misfit, matrix = weights * residual, weights[:, None] * jacobian * moving
        columns = jnp.where(moving, abs(matrix).max(axis=0), 1)
        cost = jnp.linalg.norm(misfit)
        ridge = jnp.diag(damping * cost + ~moving)
        triangle = jnp.linalg.qr(
            jnp.block([[matrix / columns, -misfit[:, None]], [ridge, jnp.zeros((x.size, 1))]]), "r"
        )
        step = moving * solve_triangular(triangle[:-1, :-1], triangle[:-1, -1]) / columns
        better = jnp.linalg.norm(weights * equations(x + step)) < cost
        undamped = jnp.linalg.norm(misfit + matrix @ step) <= cost / 100
        short = newton.relative_size(step, jnp.maximum(size(x), size(x + step))) <= rtol
        converged = newton.is_rounding(residual, terms) | (undamped & short)
        status = newton.ending(residual, converged, damping > 1e4, steps >= 40)
        root = Root(jnp.where(better, x + step, x), status, steps + 1)
        return root, damping * jnp.where(better, 0.2, 10)

    start = Root(guess, jnp.asarray(RUNNING, int), jnp.asarray(0, int)), jnp.asarray(1e-2, float)
    return jax.lax.while_loop(lambda state: state[0].status == RUNNING, advance, start)[0]


class _Path(NamedTuple):
    root: Root
    reached: Array
    stride: Array
    stage: Array


def follow(
    equations: Equations, guess: Array, *, warm: bool, search: Callable[..., Root] = by_newton
) -> Root:
    """Find the root by continuation in the factor on f. The result has no derivatives.

    An epidemic's equations have false roots, with negative cases, which Newton's iteration finds
    readily. So the factor rises from where the fastest growing mode is harmless, at most doubling
    each time. A `warm` guess is first tried as it is.
    """
    first = 1 / jnp.maximum(equations.gain(), 1)

    def advance(path: _Path) -> _Path:
        factor = jnp.minimum(path.reached + path.stride, 1)
        rtol = jnp.where(factor < 1, _STAGE_RTOL, newton.tight_tolerance())
        trial = search(lambda x: equations.residual(x, factor), path.root.x, equations.size, rtol)
        taken = factor - path.reached
        stride = jnp.where(trial.success, jnp.minimum(2 * taken, factor), taken / 4)
        x = jnp.where(trial.success, trial.x, path.root.x)
        restart = warm & (path.stage == 0) & ~trial.success
        x, stride = jnp.where(restart, 0, x), jnp.where(restart, first, stride)
        stuck = (stride < 1e-3 * path.reached) | (path.stage >= _MAX_STAGES)
        undefined = (trial.status == Status.NOT_FINITE) & ~restart
        status = newton.first_status(
            (trial.success & (factor == 1), Status.SUCCESS),
            (undefined, Status.NOT_FINITE),
            (stuck, Status.NEWTON_FAILED),
        )
        root = Root(x, status, path.root.steps + trial.steps)
        return _Path(root, jnp.where(trial.success, factor, path.reached), stride, path.stage + 1)

    zero = jnp.asarray(0, int)
    stride = jnp.ones_like(first) if warm else first
    path = _Path(Root(guess, zero + RUNNING, zero), jnp.zeros_like(first), stride, zero)
    return jax.lax.while_loop(lambda path: path.root.status == RUNNING, advance, path).root
