"""Operators in the time domain: their kernels, and their action on a function.

An operator with the symbol Φ has the derivative D f = k ∗ f′ and the integral I f = κ f + K ∗ f,
where k has the Laplace transform Φ/s, K has the transform 1/Φ − κ, and κ = 1/Φ(∞). So
I D f = f − f(t0). Everything here can be differentiated, in the operator's numbers too.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.arrays import as_count, as_real, is_traced
from fracjax._numerics.mittag_leffler import mittag_leffler
from fracjax._numerics.mittag_leffler.series import reciprocal_gamma
from fracjax._operators import convolution, laplace
from fracjax._operators.symbols import (
    AtanganaBaleanu,
    Caputo,
    CaputoFabrizio,
    Operator,
    Prabhakar,
    check_classical,
    within_limits,
)

__all__ = ["derivative", "derivative_kernel", "integral", "integral_kernel"]


def integral_kernel(operator: Operator, t: Any) -> Array:
    """K(t), the inverse Laplace transform of 1/Φ − κ: t^(a−1)/Γ(a) for `Caputo(a)`.

    The result has the shape of `t`, and one more axis if the operator differs by component.
    It is NaN unless t > 0, and where it cannot be computed accurately.
    """
    return _kernel(_as_operator(operator), as_real(t, "t"), of_integral=True)


def derivative_kernel(operator: Operator, t: Any) -> Array:
    """k(t), the inverse Laplace transform of Φ/s: t^−a/Γ(1 − a) for `Caputo(a)`.

    An impulse at t = 0 is left out, so order 1 gives 0. Shapes and NaN are as in
    `integral_kernel`.
    """
    return _kernel(_as_operator(operator), as_real(t, "t"), of_integral=False)


def integral(
    operator: Operator, function: Callable[[Array], Any], t: Any, t0: Any = 0.0, *, panels: int = 32
) -> Array:
    """The operator's integral of a function from `t0`: κ f(t) + ∫ K(t − τ) f(τ) dτ.

    Args:
        operator: Any operator.
        function: Takes one time to a number or a vector, in `jax.numpy`. It must be smooth after
            `t0`, where it may behave like (t − t0)^p, even for negative p.
        t: Times, of any shape, none before `t0`.
        t0: The lower limit.
        panels: Equal parts into which each span is cut. Allow one for each oscillation.

    Returns:
        An array with the axes of `t`, then one for the components if there are any. It is NaN
        where the function is not resolved to about 1e-8 (1e-3 in 32-bit).
    """
    problem = _Problem(operator, function, t, t0, panels)
    if not problem.t.size:
        return jnp.zeros(problem.shape)
    values, last = (problem.sample(times) for times in problem.times)
    result = convolution.integrate(operator, problem.mesh, problem.span, values, last)
    result = jnp.where(problem.after, result, jnp.where(problem.at_start, 0, jnp.nan))
    if (jump := operator.jump()) is not None:
        result += jump * problem.sample(problem.t)
    return problem.shaped(result)


def derivative(
    operator: Operator, function: Callable[[Array], Any], t: Any, t0: Any = 0.0, *, panels: int = 32
) -> Array:
    """The operator's derivative of a function from `t0`, in Caputo's sense: ∫ k(t − τ) f′(τ) dτ.

    The arguments and the result are those of `integral`, but the function must be finite at `t0`,
    and so must its slope for an order above 1. At `t0` itself the result is NaN: the limit there
    may be zero, finite or infinite, by how the function starts.
    """
    problem = _Problem(operator, function, t, t0, panels)
    if not problem.t.size:
        return jnp.zeros(problem.shape)
    on_panels, on_last = problem.times
    values, first = problem.sample(on_panels), problem.sample(problem.t0)
    last, last_slopes = jax.jvp(problem.sample, (on_last,), (jnp.ones_like(on_last),))
    first_slope = jnp.zeros_like(first)
    if is_traced(needed := operator.takes_slope()) or np.any(needed):
        # Components that need no slope may have an infinite one, which would spoil gradients.
        aside = jnp.where(
            jnp.any(needed), jnp.finfo(on_last.dtype).tiny ** 0.45, problem.span[0, 0]
        )
        start = problem.t0 + jnp.where(jnp.all(needed), 0, aside)
        slope = jax.jvp(problem.sample, (start,), (jnp.ones_like(start),))[1]
        first_slope = jnp.where(needed, slope, 0)
    result = convolution.differentiate(
        operator, problem.mesh, problem.span, values, last, last_slopes, first, first_slope
    )
    return problem.shaped(jnp.where(problem.after, result, jnp.nan))


def _as_operator(operator: Any) -> Operator:
    if not isinstance(operator, Operator):
        raise TypeError(f"`operator` must be an operator such as Caputo(0.8), got {operator!r}.")
    check_classical(operator, "fracjax.kernels")
    return operator


def _component_shape(operator: Operator) -> tuple[int, ...]:
    """() if one symbol serves every component."""
    point = jax.ShapeDtypeStruct((1,), jnp.result_type(complex))
    shape = jax.eval_shape(lambda operator, s: operator.symbol(s), operator, point).shape
    if len(shape) > 1:
        raise ValueError(
            "The operator's numbers must be scalars or hold one value per component, but its "
            f"symbol has the shape {shape}. Use `jax.vmap` for a batch of operators."
        )
    return () if shape == (1,) else shape


class _Problem:
    """The checked arguments of `integral` or `derivative`.

    The function is sampled outside the compiled part, so a new one compiles nothing anew.
    """

    def __init__(self, operator: Any, function: Any, t: Any, t0: Any, panels: Any):
        components = _component_shape(_as_operator(operator))
        if not callable(function):
            raise TypeError(f"`function` must be a function of time, got {function!r}.")
        t, t0 = as_real(t, "t"), as_real(t0, "t0")
        if t0.ndim:
            raise ValueError(f"`t0` must be one number, got the shape {t0.shape}.")
        if not is_traced((t, t0)) and not np.all(usable := (t >= t0) & np.isfinite(t - t0)):
            raise ValueError(f"`t` must be finite and not before t0 = {t0}, got {t[~usable][0]}.")
        self.function = lambda time: jnp.asarray(function(time)) * 1.0
        self.t, self.t0 = jnp.ravel(t), jnp.asarray(t0)
        returned = jax.eval_shape(self.function, self.t0).shape
        if len(returned) > 1 or (components and returned not in ((), (1,), components)):
            wanted = f"{components[0]} components" if components else "a vector"
            raise ValueError(f"`function` must return a number or {wanted}, got shape {returned}.")
        self.shape = t.shape + (components or returned)
        self.after, self.at_start = (self.t > self.t0)[:, None], (self.t == self.t0)[:, None]
        # Other times borrow the longest span, where the function is known to be defined.
        longest = jnp.max(self.t, initial=self.t0, where=self.after[:, 0])
        ends = jnp.where(self.after[:, 0], self.t, jnp.where(longest > t0, longest, t0 + 1))
        self.span = (ends - self.t0)[:, None]
        self.mesh = convolution.graded_mesh(as_count(panels, "panels", 2), ends.dtype)
        self.times = convolution.sample_times(self.mesh, ends, self.t0)

    def sample(self, times: Array) -> Array:
        return jax.vmap(self.function)(times.ravel()).reshape(*times.shape, -1)

    def shaped(self, result: Array) -> Array:
        return result.reshape(self.shape)


@jax.jit
def _power_law(t: Array, order: Any) -> Array:
    return t ** (order - 1) * reciprocal_gamma(jnp.asarray(order))


def _closed_form(operator: Any, t: Array, of_integral: bool) -> Array | None:
    kind = type(operator)  # a subclass may have another symbol
    if kind not in (Caputo, Prabhakar, AtanganaBaleanu, CaputoFabrizio):
        return None
    a = operator.order
    if kind is Caputo:
        return _power_law(t, a if of_integral else 1 - a)
    if kind is Prabhakar:
        beta, gamma = (a, operator.gamma) if of_integral else (1 - a, -operator.gamma)
        z = operator.omega * t**operator.rho
        return t ** (beta - 1) * mittag_leffler(z, operator.rho, beta, gamma)
    if of_integral:
        if kind is CaputoFabrizio:
            return a * jnp.ones_like(t)
        return a / operator.scale() * _power_law(t, a)
    rest = jnp.where(a < 1, 1 - a, 1)
    if kind is CaputoFabrizio:
        return jnp.where(a < 1, jnp.exp(-a / rest * t) / rest, 0)
    # At order 1, the first two terms for large arguments give the limit and its slopes.
    limit = _power_law(t, 1 - a) / a - (1 - a) * _power_law(t, 1 - 2 * a) / a**2
    return operator.scale() * jnp.where(a < 1, mittag_leffler(-a / rest * t**a, a) / rest, limit)


@functools.partial(jax.jit, static_argnames="of_integral")
def _inverted(operator: Operator, t: Array, usable: Array, of_integral: bool) -> Array:
    choose = laplace.integral_transform if of_integral else laplace.derivative_transform
    growth, transform = laplace.shift(operator), choose(operator)
    scale = abs(transform(growth + (1 + 1j) / t)) / t
    return laplace.checked(laplace.invert(transform, growth, t), scale, usable)


def _kernel(operator: Operator, t: Array, of_integral: bool) -> Array:
    # Not compiled as a whole, so that kernels share one compiled Mittag-Leffler function.
    shape = t.shape + _component_shape(operator)
    positive = ((t > 0) & (t < np.inf))[..., None]
    t = jnp.where(positive, t[..., None], 1)
    value = _closed_form(operator, t, of_integral)
    if value is None:
        value = _inverted(operator, t, positive, of_integral)
    return jnp.where(positive & within_limits(operator), value, jnp.nan).reshape(shape)
