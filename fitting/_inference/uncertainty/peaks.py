"""The peak of a stream's curve.

A count is a difference of the solution at several times, so the solver cannot watch it as it does
a state. Its polynomials are read again instead, on ever finer grids around the highest point.
"""

from collections.abc import Callable

import numpy as np

# Enough to narrow a grid's step to rounding error, as at a jump, with the fewest points.
_MOST_ROUNDS = 20


def peak(
    times: np.ndarray,
    curve: np.ndarray,
    read: Callable[[float, float], tuple[np.ndarray, np.ndarray]] | None,
    tolerance: float,
) -> tuple[float, float]:
    """The curve's greatest value, to an absolute tolerance, and its time.

    `read` gives the times and the curve between two times. It is None if there is no curve between.
    """
    top, finest = int(np.argmax(curve)), 1e-9 * np.ptp(times)
    if top in (0, len(curve) - 1) or not np.isfinite(curve).all():
        return curve[top], times[top]
    for _ in range(_MOST_ROUNDS):
        if read is None or vertex_error(curve) <= tolerance:
            return _vertex(times[top - 1 : top + 2], curve[top - 1 : top + 2])
        low, high = times[max(top - 1, 0)], times[min(top + 1, len(times) - 1)]
        if high - low <= finest or not np.isfinite((finer := read(low, high))[1]).all():
            break
        times, curve = finer
        top = int(np.argmax(curve))
    return curve[top], times[top]


def vertex_error(curve: np.ndarray) -> float:
    """How far the parabola through the highest points may miss the top, by third differences."""
    top = int(np.argmax(curve))
    third = np.diff(curve[max(top - 2, 0) : top + 3], 3)
    return np.abs(third).max() if len(third) == 2 else np.inf


def _vertex(times: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The top of the parabola through three points, of which the middle one is highest."""
    rise, fall = np.diff(values) / np.diff(times)
    bend = (fall - rise) / (times[2] - times[0])
    slope = rise + bend * (times[1] - times[0])
    shift = -slope / (2 * bend) if bend < 0 else 0.0
    return values[1] + slope * shift / 2, times[1] + shift
