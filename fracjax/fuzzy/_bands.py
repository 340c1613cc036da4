"""The range of a solution over fuzzy inputs, level by level."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from fracjax._numerics.arrays import as_count, as_real, is_traced
from fracjax.fuzzy._problem import Problem
from fracjax.fuzzy._search import widen

_LEVELS = (0.0, 0.25, 0.5, 0.75, 1.0)
_MAX_SAMPLES = 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Bands:
    """Nested bands: `lower[k]` and `upper[k]` are shaped like a solution's `ys`, for `levels[k]`.

    Attributes:
        levels: The membership levels, as given.
        ts: The output times, as given.
        lower: The least value found of each component at each time.
        upper: The greatest.
        inputs: The fuzzy inputs, by place, such as "args['beta']".
        lower_at: The values of `inputs`, along a last axis, that give each entry of `lower`.
        upper_at: The same for `upper`.
        converged: For each entry, whether every climb towards its two ends reached a top.
        stats: The number of `solves` in batches, and of `gradients`.
    """

    levels: np.ndarray
    ts: np.ndarray
    lower: Any
    upper: Any
    inputs: tuple[str, ...]
    lower_at: Any
    upper_at: Any
    converged: Any
    stats: dict[str, int]


def bands(
    f: Callable[..., Any],
    y0: Any,
    ts: Any,
    operator: Any,
    args: Any = None,
    *,
    levels: Any = _LEVELS,
    samples: int = 256,
    starts: int = 3,
    **options: Any,
) -> Bands:
    """The range of the solution over the fuzzy numbers in `args` and `y0`, at each level.

    This is a search, not a proof: each end is attained by a solution, so the true range can only
    be wider. Fuzzy numbers vary independently. A failed solve raises `SolveError`, with its inputs.

    Args:
        f: The right-hand side. A model's `breaks` are passed on.
        y0: The initial state, or a function of `args` such as `model.initial_state`.
        ts: The output times.
        operator: The operator, or a function of `args` that returns one.
        args: Passed to `f`, with a number in place of each fuzzy number.
        levels: Membership levels, from 0 (the widest band) to 1.
        samples: How many points are tried at each level, besides the corners.
        starts: From how many separate hills among them each end is sought by gradient search.
        **options: Those of `solve`.
    """
    levels = _checked_levels(levels)
    samples, starts = as_count(samples, "samples", 1, _MAX_SAMPLES), as_count(starts, "starts", 1)
    problem = _problem(f, y0, ts, operator, args, options)
    found, extremes, searched = {}, None, np.empty(0)
    for level in np.unique(levels)[::-1]:
        cut = problem.cut(level)
        if extremes is None or not np.array_equal(cut, searched):
            extremes, searched = widen(extremes, problem, cut[0], cut[1], samples, starts), cut
        found[level] = extremes.heights.copy(), extremes.places.copy(), extremes.converged.copy()
    heights, places, converged = map(np.stack, zip(*(found[k] for k in levels), strict=True))
    if not converged.all():
        warnings.warn(
            "The gradient search stopped short in places, so the bands may be too narrow there. "
            "See `converged` in the result.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Bands(
        levels=levels,
        ts=np.asarray(ts, dtype=float),
        lower=problem.like_ys(-heights[:, 0]),
        upper=problem.like_ys(heights[:, 1]),
        inputs=tuple(problem.inputs),
        lower_at=problem.like_ys(places[:, 0]),
        upper_at=problem.like_ys(places[:, 1]),
        converged=problem.like_ys(converged),
        stats={"solves": problem.solves, "gradients": problem.gradients},
    )


def lower_and_upper_ends(
    f: Callable[..., Any],
    y0: Any,
    ts: Any,
    operator: Any,
    args: Any = None,
    *,
    levels: Any = _LEVELS,
    **options: Any,
) -> tuple[Any, Any]:
    """The solutions with every fuzzy number at its lower end, and with every one at its upper end.

    This is the method of Alderremy et al. (2021). The two do not bound the solution, and can
    cross; `bands` gives its range. Each has one `ys` per level. The arguments are as for `bands`.
    """
    levels = _checked_levels(levels)
    problem = _problem(f, y0, ts, operator, args, options)
    outputs = problem.values(np.vstack([problem.cut(level) for level in levels]))
    return problem.like_ys(outputs[::2]), problem.like_ys(outputs[1::2])


def _problem(f: Any, y0: Any, ts: Any, operator: Any, args: Any, options: Any) -> Problem:
    if is_traced((y0, ts, operator, args, options)):
        raise TypeError(
            "Fuzzy solutions are found on the host: call this outside jit, vmap and grad."
        )
    return Problem(f, y0, as_real(ts, "ts"), operator, args, options)


def _checked_levels(levels: Any) -> np.ndarray:
    levels = np.atleast_1d(as_real(levels, "levels"))
    if levels.ndim > 1 or not levels.size or not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"`levels` must be one or more numbers from 0 to 1, got {levels}.")
    return levels
