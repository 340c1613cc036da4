"""Where a profile may go further with a date on another of its corners.

A refit keeps to the corner at which it begins. But every fit within an interval has its date within
the date's own interval, so the date's scan shows all the places to try.
"""

from collections.abc import Iterator

import numpy as np

from fitting._inference.search.descent import Descents
from fitting._inference.search.objective import Points
from fitting._inference.search.optimum import Z95, Optimum

_MOST_TRIED = 3
# In x.
_LONGEST_MOVE = 3.0
# In errors of the quantity.
_LEAST_GAIN, _CLEAR_GAIN = 0.015, 0.2
# With so few, refits are cheap enough to try other corners that promise no clear gain.
_FEW_PARAMETERS = 12


def position(points: Points) -> np.ndarray:
    """Every quantity that can be profiled: x, then `Points.derived`."""
    return np.concatenate([points.x, points.derived], axis=-1)


def spread(matrix: np.ndarray, slopes: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """The covariance of each parameter with a quantity of these slopes, if only some can move."""
    matrix, found = matrix[np.ix_(moving, moving)], np.zeros(len(moving))
    # No error counts as more than 2 in x, so that a ridge has one.
    ridge = np.diag(0.25 + 1e-12 * matrix.diagonal())
    found[moving] = np.linalg.solve(matrix + ridge, slopes[moving])
    return found


def other_branches(
    optimum: Optimum,
    date: int,
    quantity: int,
    sign: int,
    end: tuple[float, np.ndarray],
    tangent: tuple[float, np.ndarray],
) -> Iterator[tuple[float, np.ndarray, Descents]]:
    """Values of a quantity that may be inside its interval, each with a guess and its sample.

    Args:
        optimum: With its scans.
        date: The place in x of a date that was scanned.
        quantity: A place in `position`.
        sign: Which side of the interval.
        end: The end that was found, and x there.
        tangent: With the date held, the quantity's error, and how x follows a unit of it.
    """
    scan, (error, follow) = optimum.scans[date], tangent
    dates = np.array([sample.points.x[date] for sample in scan])
    centres = np.array([position(sample.points)[quantity] for sample in scan])
    left = 2 * (optimum.ceiling - np.array([sample.points.plain for sample in scan]))
    # The end that was found shows how far a fit can really go on this side.
    room = np.interp(end[1][date], dates, left)
    if room > Z95**2 / 4:
        seen = sign * (end[0] - np.interp(end[1][date], dates, centres)) / np.sqrt(room)
        error = np.clip(seen, error / 2, 2 * error)
    reach = sign * error * np.sqrt(np.maximum(left, 0))
    # Beside the end's own date, the prediction is only that end again.
    apart = np.abs(dates - end[1][date]) > np.median(np.diff(dates)[left[1:] > 0].tolist() or 0) / 2
    gain = np.where(left > 0, sign * (centres + reach - end[0]) / error, -np.inf)
    least = -np.inf if len(follow) <= _FEW_PARAMETERS else _CLEAR_GAIN
    promising = np.flatnonzero(gain > np.where(apart, least, _CLEAR_GAIN))
    for at in promising[np.argsort(-gain[promising])][:_MOST_TRIED]:
        # Halfway, since a fit just outside the interval would show nothing.
        value = end[0] + sign * error * max(gain[at] / 2, _LEAST_GAIN)
        move = (value - centres[at]) * follow
        # A quantity that only the date moves, such as a peak on it, asks for an absurd move.
        if np.abs(move).max() < _LONGEST_MOVE:
            yield value, scan[at].points.x + move, scan[at]
