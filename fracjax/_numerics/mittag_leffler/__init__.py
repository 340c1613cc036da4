"""The Mittag-Leffler function of one, two and three parameters."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.arrays import as_real, is_traced
from fracjax._numerics.mittag_leffler.derivatives import elementwise
from fracjax._numerics.mittag_leffler.three_parameter import three_parameter
from fracjax._numerics.mittag_leffler.two_parameter import two_parameter

__all__ = ["mittag_leffler"]

_LARGEST_ALPHA = 8


def mittag_leffler(z: Any, alpha: Any, beta: Any = 1.0, gamma: Any = 1.0) -> Array:
    """The Mittag-Leffler function E^γ_{α,β}(z) = Σ (γ)_k z^k / (k! Γ(αk + β)).

    The arguments broadcast together, and the function can be differentiated in each of them, in
    either mode and to any order. In 64-bit the error is about 1e-12 × (|value| + 1e-3) at most.

    Args:
        z: Real or complex. The result is real if `z` is.
        alpha: Above 0 and at most 8.
        beta: Real, of either sign.
        gamma: Real, of either sign. Any value but 1 (Prabhakar's function) costs far more.

    Returns:
        The values. With γ ≠ 1, one that overflows or cannot be computed to that accuracy is NaN.

    Raises:
        ValueError: If a parameter is out of range. Under a trace the result is NaN instead.
    """
    alpha, beta, gamma = as_real(alpha, "alpha"), as_real(beta, "beta"), as_real(gamma, "gamma")
    z = _as_argument(z)
    shapes = [np.shape(x) for x in (z, alpha, beta, gamma)]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"`z`, `alpha`, `beta` and `gamma` must broadcast together, got shapes {shapes}."
        ) from None
    for name, wanted, value, holds in _limits(alpha, beta, gamma):
        if not is_traced(holds) and not np.all(holds):
            raise ValueError(f"`{name}` must be {wanted}, got {value[~holds].flat[0]}.")
    if 0 in shape:
        return jnp.zeros(shape, jnp.result_type(z))
    return _evaluate(z, alpha, beta, gamma, unit_gamma=not is_traced(gamma) and np.all(gamma == 1))


def _as_argument(z: Any) -> Any:
    try:
        array = jnp.asarray(z) if is_traced(z) or isinstance(z, Array) else np.asarray(z)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "fiuc":
        raise TypeError(f"`z` must be a real or complex number or an array of them, got {z!r}.")
    return array.astype(complex if array.dtype.kind == "c" else float)


def _limits(alpha: Any, beta: Any, gamma: Any) -> list[tuple[str, str, Any, Any]]:
    in_range = (alpha > 0) & (alpha <= _LARGEST_ALPHA)
    return [
        ("alpha", f"above 0 and at most {_LARGEST_ALPHA}", alpha, in_range),
        ("beta", "finite", beta, abs(beta) < np.inf),
        ("gamma", "finite", gamma, abs(gamma) < np.inf),
    ]


def _any_gamma(z: Array, alpha: Array, beta: Array, gamma: Array) -> Array:
    general = three_parameter(z, alpha, beta, gamma, gamma != 1)
    return jnp.where(gamma == 1, two_parameter(z, alpha, beta), general)


def _smooth_in_gamma(z: Array, alpha: Array, beta: Array, gamma: Array) -> Array:
    return three_parameter(z, alpha, beta, gamma, jnp.asarray(True), smooth=True)


@functools.partial(jax.jit, static_argnames="unit_gamma")
def _evaluate(z: Array, alpha: Array, beta: Array, gamma: Array, unit_gamma: bool) -> Array:
    valid = functools.reduce(jnp.logical_and, (x[-1] for x in _limits(alpha, beta, gamma)))
    # The parameters keep their own small shape, so that all points share the work on them.
    rank = max(z.ndim, valid.ndim)
    alpha, beta, gamma = (
        jnp.where(valid, x, 1).reshape((1,) * (rank - valid.ndim) + valid.shape)
        for x in (alpha, beta, gamma)
    )
    z = jnp.broadcast_to(z, jnp.broadcast_shapes(z.shape, valid.shape))
    finite = jnp.isfinite(z)
    at = jnp.where(finite, z, 0)
    if unit_gamma:
        value = elementwise(two_parameter)(at, alpha, beta)
    else:
        value = elementwise(_any_gamma, _smooth_in_gamma)(at, alpha, beta, gamma)
    decays = (z == -jnp.inf) & (alpha < 2) & (gamma > 0)
    grows = (z == jnp.inf) & (gamma > 0)
    limit = jnp.where(decays, 0, jnp.where(grows, jnp.inf, jnp.nan))
    return jnp.where(finite, value, limit) * jnp.where(valid, 1, jnp.nan)
