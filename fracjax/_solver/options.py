"""The options of `solve`: their defaults and their checks."""

import math
import numbers
from typing import Any

import jax
import numpy as np

from fracjax._numerics.arrays import is_traced
from fracjax._solver.state import StateLayout
from fracjax.methods._base import Method, Settings
from fracjax.methods._radau import Radau

DEFAULT_MAX_STEPS = 100_000
# By precision in bits: the default `rtol`, and the least that can be met.
_DEFAULT_RTOL = {64: 1e-8, 32: 1e-4}
_LEAST_RTOL = {64: 1e-13, 32: 1e-5}
# Ranges come in coarse sizes, so that new times seldom mean a new compilation.
_RANGE_UNIT = 8
_WIDEST_RANGE = 64
_ENABLE_64_BIT = 'Add this line at the start: jax.config.update("jax_enable_x64", True)'


def is_default(method: Method | None) -> bool:
    return method is None or type(method) is Radau


def check_method(method: Any) -> None:
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            f"`method` must be one from fracjax.methods, such as Radau(), got {method!r}."
        )


def _checked_rtol(rtol: Any, method: Method | None, bits: int) -> float:
    if rtol is None:
        return (method and method.default_rtol) or _DEFAULT_RTOL[bits]
    if is_traced(rtol) or np.ndim(rtol) or isinstance(rtol, str) or not 0 < rtol <= 1:
        raise ValueError(f"`rtol` must be a plain number above 0 and at most 1, got {rtol!r}.")
    if rtol < _LEAST_RTOL[bits]:
        advice = f" {_ENABLE_64_BIT}" if bits == 32 else ""
        raise ValueError(
            f"`rtol` = {rtol:g} cannot be met in {bits}-bit arithmetic, where the least is "
            f"{_LEAST_RTOL[bits]:g}.{advice}"
        )
    return float(rtol)


def _checked_atol(atol: Any, layout: StateLayout) -> float | tuple[float, ...] | None:
    if atol is None:
        return None
    if is_traced(atol):
        raise ValueError("`atol` must be plain numbers, not traced ones.")
    values = np.asarray(
        atol if isinstance(atol, numbers.Real) else layout.flatten(atol, "atol", True)
    )
    if layout.is_complex and values.ndim:
        values = np.tile(values[: layout.size], 2)
    if not np.all((values >= 0) & (values < np.inf)):
        raise ValueError(f"`atol` must be finite and not negative, got {atol!r}.")
    if values.ndim:
        values = np.pad(values, (0, layout.width - values.size))
    return tuple(values.tolist()) if values.ndim else float(values)


def log_range(t0: Any, ts: Any, breaks: Any) -> int:
    """See `Settings.log_range`. Times that are traced get a generous guess."""
    if is_traced((t0, ts, breaks)):
        return 2 * _RANGE_UNIT
    if not ts.size or (end := ts.max()) <= t0:
        return _RANGE_UNIT
    if breaks.size:
        starts = np.append(breaks[(breaks > t0) & (breaks < end)], t0)
        events = np.sort(np.concatenate([ts, starts]))
        following = np.searchsorted(events, starts + 4 * np.spacing(abs(starts)), side="right")
        wait = np.min(np.append(events, np.inf)[following] - starts)
    else:
        wait = ts[ts > t0].min() - t0
    units = math.ceil((math.log(end - t0) - math.log(min(wait, end - t0))) / _RANGE_UNIT)
    return min(max(units, 2 if breaks.size else 1) * _RANGE_UNIT, _WIDEST_RANGE)


def _check_times_fit_32_bit(t0: Any, ts: Any, rtol: float) -> None:
    if is_traced((t0, ts)) or not ts.size:
        return
    if 0 < (ts.max() - t0) * rtol < np.spacing(np.float32(abs(t0))):
        raise ValueError(
            f"Times near `t0` = {t0} are too coarse in 32-bit arithmetic for a span of "
            f"{ts.max() - t0:g}. Count time from 0, or use 64-bit. {_ENABLE_64_BIT}"
        )


def _is_count(steps: float) -> bool:
    return 1 <= steps < 2**29 and steps.is_integer()


def make_settings(
    method: Method | None,
    layout: StateLayout,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    t0: Any,
    ts: Any,
    breaks: Any,
) -> Settings:
    bits = 64 if jax.config.jax_enable_x64 else 32  # type: ignore[attr-defined]
    rtol = _checked_rtol(rtol, method, bits)
    if bits == 32:
        _check_times_fit_32_bit(t0, ts, rtol)
    if not isinstance(max_steps, numbers.Real) or not _is_count(float(max_steps)):
        raise ValueError(f"`max_steps` must be a whole number from 1 to 5e8, got {max_steps!r}.")
    in_order = isinstance(ts, np.ndarray) and bool((ts[1:] >= ts[:-1]).all())
    atol = _checked_atol(atol, layout)
    return Settings(rtol, atol, int(float(max_steps)), log_range(t0, ts, breaks), in_order)
