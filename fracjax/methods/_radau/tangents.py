"""The derivative of a step's root: (I − W J) dY = right, solved with the step's own factors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from fracjax._jax.fusion import computed_once
from fracjax.methods._radau import newton
from fracjax.methods._radau.lanes import Pair, kept_apart, matvec, mix, tangent_count
from fracjax.methods._radau.linear import Dense
from fracjax.methods._radau.newton import from_eigen, to_eigen
from fracjax.methods._radau.stages import StageEquations, Stages, convolve
from fracjax.methods._radau.tableau import radau_tableau

_MAX_LINEAR_ITERATIONS = 30


def _refine(
    operator: Callable[[Array], Array],
    right: Array,
    precondition: Callable[[Array], Array],
    rtol: float,
) -> Array:
    """Solve operator(x) = right by iterative refinement; NaN if it does not converge.

    Its axes are the stages, the components and any tangents.
    """

    def iterate(state: tuple) -> tuple:
        x, defect, _, count = state
        change = precondition(defect)
        x = x + change
        return x, right - operator(x), jnp.max(abs(change), axis=0), count + 1

    def unfinished(state: tuple) -> Array:
        x, _, change, count = state
        return (count < _MAX_LINEAR_ITERATIONS) & jnp.any(change > rtol * jnp.max(abs(x), axis=0))

    start = (jnp.zeros_like(right), right, jnp.full_like(right[0], jnp.inf), 0)
    x, _, change, _ = lax.while_loop(unfinished, iterate, start)
    # A component that is all rounding error never settles, so the verdict is on the whole.
    settled = jnp.max(change, axis=0) <= max(100 * rtol, 1e-7) * jnp.max(abs(x), axis=(0, 1))
    return jnp.where(settled, x, jnp.nan)


def _side_by_side(
    rtol: float, jacobians: Array, gains: Array, inverses: Array, right: Array
) -> Array:
    """dY, with the tangents along the last axis, where every product vectorises."""
    tableau = radau_tableau(right.dtype)
    inward, outward = tableau.to_eigen, tableau.from_eigen
    # W, with shape (stages, stages, components or 1).
    weights = jnp.sum((outward[:, None] * inward.T)[..., None] * gains, axis=2).real
    weights, factors = computed_once(weights), Pair(inverses.real, inverses.imag)
    factors = kept_apart(jax.tree.map(lambda part: part[..., None], factors))

    def operator(x: Array) -> Array:
        return x - mix(weights, computed_once(matvec(jacobians[..., None], x)))

    solve = functools.partial(newton.precondition, factors)
    return _refine(operator, computed_once(right), solve, rtol)


def _shared_solve(rtol: float) -> Callable[..., Array]:
    """`_side_by_side` for one tangent, which `vmap` turns into one solve for them all."""

    def one(jacobians: Array, gains: Array, inverses: Array, right: Array) -> Array:
        return _side_by_side(rtol, jacobians, gains, inverses, right[..., None])[..., 0]

    def many(_: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        if any(mapped[:3]):
            return jax.vmap(one, [0 if flag else None for flag in mapped])(*arrays), True
        jacobians, gains, inverses, right = arrays
        found = _side_by_side(rtol, jacobians, gains, inverses, jnp.moveaxis(right, 0, -1))
        return jnp.moveaxis(found, -1, 0), True

    solve = jax.custom_batching.custom_vmap(one)
    solve.def_vmap(many)
    return solve


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable_root(
    rtol: float, again: bool, equations: StageEquations, root: Stages
) -> tuple[Array, Array]:
    """The root's values and rates, with the derivatives that the equations imply.

    Higher derivatives come from the equations too if `again`, and else from `root` itself.
    """
    return root.values, root.rates


def jvp_where_perturbed(function: Callable, primals: Any, tangents: Any) -> Any:
    """The tangent of function(primals), leaving out symbolic zeros, since 0 · ∞ is NaN."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero)
    }

    def partial(changed: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [changed.get(*x) for x in enumerate(leaves)]))

    return jax.jvp(partial, ({index: leaves[index] for index in moving},), (moving,))[1]


def _root_jvp(rtol: float, again: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    equations, root = primals
    values, rates = differentiable_root(rtol, again, equations, root) if again else root[:2]

    def explicit(moved: StageEquations) -> tuple[Array, Array]:
        forcing = moved.rates(values)
        image = moved.gains * to_eigen(rates) + equations.gains * to_eigen(forcing)
        return moved.history + from_eigen(image), forcing

    def precondition(defect: Array) -> Array:
        return from_eigen(root.linearisation.solve(to_eigen(defect)))

    def precondition_transposed(defect: Array) -> Array:
        return jax.linear_transpose(precondition, values)(defect)[0]

    right, d_forcing = jvp_where_perturbed(explicit, equations, tangents[0])
    inverses = root.linearisation.factors if isinstance(root.linearisation, Dense) else None
    solve: Callable[..., Array] = functools.partial(_refine, precondition=precondition, rtol=rtol)
    if tangent_count() > 1 and isinstance(inverses, Array) and equations.past is None:
        # As matrices, so that f is not differentiated again for each tangent in each iteration.
        jacobians = computed_once(equations.jacobians(values))

        def jacobian_times(x: Array) -> Array:
            return matvec(jacobians[..., None], x[..., None])[..., 0]

        def solve(_: Any, right: Array) -> Array:
            return _shared_solve(rtol)(jacobians, equations.gains, inverses, right)

    else:
        jacobian_times = jax.linearize(equations.rates, values)[1]
    d_values = lax.custom_linear_solve(
        lambda x: x - convolve(equations.gains, jacobian_times(x)),
        right,
        solve=solve,
        transpose_solve=functools.partial(_refine, precondition=precondition_transposed, rtol=rtol),
    )
    return (values, rates), (d_values, d_forcing + jacobian_times(d_values))


differentiable_root.defjvp(_root_jvp, symbolic_zeros=True)
