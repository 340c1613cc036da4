"""Lags and their history, as a user gives them and as a flat `f` reads them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._numerics.arrays import as_real, is_traced
from fracjax._solver.rates import check_signature
from fracjax._solver.state import StateLayout


def checked_lags(delays: Any) -> Any:
    lags = as_real(delays, "delays")
    if lags.ndim > 1 or not lags.size:
        raise ValueError(f"`delays` must be a list of at least one lag, got shape {lags.shape}.")
    if not is_traced(lags) and not np.all(usable := (lags >= 0) & (lags < np.inf)):
        raise ValueError(
            f"`delays` must be finite and not negative, but holds {lags[~usable][0]}. "
            "A lag looks back: `past` holds y(t - lag)."
        )
    return lags.reshape(-1)


def checked_delays(delays: Any, history: Any, layout: StateLayout) -> tuple[Any, Any]:
    """The lags, and the history: functions as they are, and a constant history flat."""
    if delays is None:
        if history is not None:
            raise ValueError("`history` is read only through `delays`, which is missing.")
        return None, None
    if callable(history):
        check_signature(history, "history", "t, args")
    elif history is not None:
        history = layout.flatten(history, "history", broadcast=True)
    return (delays if callable(delays) else checked_lags(delays)), history


def with_history(
    t: Array, seen: Array, lags: Array, history: Any, t0: Array, args: Any, layout: StateLayout
) -> tuple[Array, Any]:
    """y and the user's `past`, from what `Problem.lags` says that f reads."""
    states = seen[: -lags.size].reshape(1 + lags.size, -1)
    own = layout.size * (1 + layout.is_complex)
    rows = []
    for index, early in enumerate(lax.stop_gradient(seen[-lags.size :]) > 0.5):
        given = history
        if callable(history):
            # After t0 a history need not exist.
            time = jnp.where(early, t - lags[index], lax.stop_gradient(t0 - lags[index] / 2))
            given = layout.flatten(history(time, args), "history(t, args)", broadcast=True)
        rows.append(jnp.where(early, jnp.asarray(given, seen.dtype), states[1 + index, :own]))
    is_array = jax.tree_util.treedef_is_leaf(layout.structure)
    return states[0], layout.unflatten(jnp.stack(rows)) if is_array else tuple(
        map(layout.unflatten, rows)
    )
