"""How complete the last counts are, judged by how earlier ones were revised."""

from collections.abc import Sequence

import numpy as np

from fitting.cases._series import Version

# Shares above this are taken for 1.
_COMPLETE = 0.995


def chain_ladder(versions: Sequence[Version]) -> tuple[float, ...]:
    """The share in so far of the last count, of the one before, and so on.

    A count's age is how many follow it in its version. The factor from one age to the next pools
    every count that was seen at both (Mack, 1993). Versions may skip ages, so the logarithms of the
    factors are fitted by least squares.
    """
    sums: dict[tuple[int, int], np.ndarray] = {}
    for before, after in zip(versions, versions[1:], strict=False):
        old, new = before.data, after.data
        _, early, late = np.intersect1d(old.times, new.times, return_indices=True)
        for i, j in zip(early, late, strict=True):
            if (ages := (len(old) - 1 - i, len(new) - 1 - j))[0] < ages[1]:
                sums[ages] = sums.get(ages, np.zeros(2)) + [old.values[i], new.values[j]]
    sums = {ages: pair for ages, pair in sums.items() if (pair > 0).all()}
    if not sums:
        return ()
    # Each pair of ages measures a sum of log factors, none of which is negative.
    from scipy.optimize import nnls

    count = max(late for _, late in sums)
    spans = np.array([[early <= age < late for age in range(count)] for early, late in sums])
    before, after = np.array(list(sums.values())).T
    weights = np.sqrt(before / before.max())
    logs = nnls(spans * weights[:, None], np.log(after / before) * weights)[0]
    shares = np.exp(-np.cumsum(logs[::-1])[::-1])
    return tuple(shares[shares < _COMPLETE].round(3).tolist())
