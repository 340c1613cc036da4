"""Damped Newton iteration, differentiated by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve

from fracjax._numerics.arrays import as_above, as_count, as_real, precision
from fracjax._numerics.status import Status

VectorFunction = Callable[[Array], Array]

#: The status of an iteration that has not ended.
RUNNING = -1


class Root(NamedTuple):
    """What `newton` found."""

    #: The root, shaped like the guess; NaN after a failure.
    x: Any
    #: A `Status` code: SUCCESS, NEWTON_FAILED, NOT_FINITE or MAX_STEPS.
    status: Array
    #: The number of Jacobians computed.
    steps: Array

    @property
    def success(self) -> Array:
        """Whether `x` is a root."""
        return self.status == Status.SUCCESS


def newton(
    f: Callable[[Any, Any], Any],
    x0: Any,
    args: Any = None,
    *,
    rtol: float | None = None,
    max_steps: int = 50,
) -> Root:
    """Solve f(x, args) = 0 from the guess `x0`, a pytree of real numbers.

    Jacobians come from autodiff, and a step is halved until the next correction is smaller than
    it. The iteration ends when each unknown's step is below `rtol` times its value, by default
    about 1e-10 in 64-bit, or when f is zero to rounding. A failure is reported in `status`.

    Derivatives of any order, forward or reverse, in `args` and in whatever `f` closes over, are
    those of the root and not of the iterations.
    """
    max_steps = as_count(max_steps, "max_steps", 1)
    tolerance = tight_tolerance() if rtol is None else as_above(rtol, "rtol", 0)
    guess = jax.tree.map(lambda leaf: as_real(leaf, "x0"), x0, is_leaf=_is_numbers)
    return _newton(f, guess, jax.tree.map(_as_traceable, args), tolerance, max_steps)


def _is_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(item, int | float) for item in node)


def _as_traceable(leaf: Any) -> Any:
    return as_real(leaf, "args") if isinstance(leaf, float) else leaf


@eqx.filter_jit
def _newton(f: Callable[[Any, Any], Any], x0: Any, args: Any, rtol: Any, max_steps: int) -> Root:
    guess, unravel = ravel_pytree(x0)

    def equations(x: Array) -> Array:
        values = ravel_pytree(f(unravel(x), args))[0]
        if values.size != x.size or not x.size or jnp.iscomplexobj(values):
            raise ValueError(
                "newton: `f` must return one real value for each unknown, "
                f"got {values.size} of type {values.dtype} for {x.size}."
            )
        return values.astype(x.dtype)

    def search(start: Array) -> Root:
        least = 1e-4 * jnp.minimum(abs(start), 1)  # a root at zero has no size of its own
        return iterate(equations, start, lambda x: jnp.maximum(abs(x), least), rtol, max_steps)

    root = implicit(equations, guess, search)
    return root._replace(x=unravel(root.x * jnp.where(root.success, 1, jnp.nan)))


def tight_tolerance() -> float:
    """A step this small leaves only rounding error, where convergence is quadratic."""
    return float(precision().eps) ** 0.65


def relative_size(step: Array, size: Array) -> Array:
    """The largest of |step| / size, over the unknowns that have a size."""
    return jnp.max(abs(step) / jnp.where(size > 0, size, jnp.inf))


def linearize(equations: VectorFunction, x: Array, size: Array) -> tuple[Array, Array, Array]:
    """The residual, its Jacobian, and the size of the terms that make up each equation."""
    jacobian, residual = jax.jacfwd(lambda x: (equations(x),) * 2, has_aux=True)(x)
    # The slope of a root of a state at zero is infinite, though the iteration can leave there.
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    return residual, jacobian, abs(jacobian) @ size + abs(residual)


def factored(jacobian: Array, terms: Array) -> VectorFunction:
    """The function from a residual to its Newton step."""
    eps = jnp.finfo(terms.dtype).eps
    # Pivots then compare equations in their own units.
    rows = jnp.where(terms > 0, terms, jnp.where(terms.any(), eps**2 * terms.max(), 1))
    factors = lu_factor(jacobian / rows[:, None])
    return lambda residual: -lu_solve(factors, residual / rows)


def is_rounding(residual: Array, terms: Array) -> Array:
    """Whether every equation holds as well as the precision allows."""
    return jnp.all(abs(residual) <= 4 * jnp.finfo(residual.dtype).eps * terms)


def first_status(*cases: tuple[Array, Status]) -> Array:
    """The status of the first case that holds, or RUNNING."""
    status = jnp.asarray(RUNNING, int)
    for holds, code in reversed(cases):
        status = jnp.where(holds, int(code), status)
    return status


def ending(residual: Array, converged: Array, stuck: Array, exhausted: Array) -> Array:
    """The status after one step."""
    return first_status(
        (~jnp.isfinite(residual).all(), Status.NOT_FINITE),
        (converged, Status.SUCCESS),
        (stuck, Status.NEWTON_FAILED),
        (exhausted, Status.MAX_STEPS),
    )


def iterate(
    equations: VectorFunction,
    guess: Array,
    size: VectorFunction,
    rtol: Any,
    max_steps: int,
    *,
    near: bool = False,
) -> Root:
    """Newton's iteration, with Deuflhard's natural monotonicity test for the damping.

    `size(x)` is the magnitude against which each unknown's step is judged. A guess said to be
    `near` takes its first step whole, and gives up early rather than wander to a distant root.
    """
    least_damping = 0.25 if near else 1e-8

    def advance(root: Root) -> Root:
        x = root.x
        residual, jacobian, terms = linearize(equations, x, size(x))
        step_for = factored(jacobian, terms)
        step = step_for(residual)
        scale = jnp.maximum(size(x), size(x + step))
        length = relative_size(step, scale)
        usable = jnp.isfinite(step).all()
        settled = is_rounding(residual, terms) | (usable & (length <= rtol))

        def halve(trial: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            damping = trial[0] / 2
            correction = step_for(equations(x + damping * step))
            shrinks = relative_size(correction, scale) <= (1 - damping / 4) * length
            trusted = near & (root.steps == 0)
            return damping, correction, jnp.isfinite(correction).all() & (shrinks | trusted)

        damping, correction, accepted = jax.lax.while_loop(
            lambda trial: ~trial[2] & (trial[0] > least_damping) & usable & ~settled,
            halve,
            (jnp.asarray(2, x.dtype), jnp.zeros_like(x), jnp.asarray(False)),
        )
        polished = accepted & (damping == 1) & jnp.all(abs(correction) <= rtol * scale)
        moved = x + jnp.minimum(damping, 1) * step + jnp.where(polished, correction, 0)
        steps = root.steps + 1
        status = ending(residual, settled | polished, ~accepted, steps >= max_steps)
        return Root(jnp.where(usable, moved, x), status, steps)

    start = Root(guess, jnp.asarray(RUNNING, int), jnp.asarray(0, int))
    return jax.lax.while_loop(lambda root: root.status == RUNNING, advance, start)


def implicit(equations: VectorFunction, guess: Array, search: Callable[[Array], Root]) -> Root:
    """Run `search(guess)`, and give its result the derivatives of a root of `equations`."""

    def solve(_: VectorFunction, start: Array) -> tuple[Array, Array]:
        root = search(start)
        # `custom_root` makes tangents for what rides along, so that must be real.
        return root.x, jnp.stack([root.status, root.steps]).astype(start.dtype)

    def solve_tangent(linear: VectorFunction, right: Array) -> Array:
        matrix = jax.jacfwd(linear)(jnp.zeros(right.shape, right.dtype))
        first = jnp.linalg.solve(matrix, right)
        # One refinement makes the answer accurate in each unknown, whatever their units.
        return first + jnp.linalg.solve(matrix, right - matrix @ first)

    x, counts = jax.lax.custom_root(equations, guess, solve, solve_tangent, has_aux=True)
    return Root(x, counts[0].astype(int), counts[1].astype(int))
