"""A walk past the data: growth fades, and so does each further step.

Carried on as it stands, the last rate would keep an epidemic growing or shrinking at its last pace.
So each walk tends to the value at which R(t) is 1, as the trend does in a damped trend model.
One that has no bearing on R(t), as in reporting, goes on as a plain random walk.
"""

import numpy as np

from fitting._inference.search.transmission import courses
from fitting._studies.resolution import ResolvedStudy

_NUDGE, _NEGLIGIBLE = 0.01, 1e-6


def carried_on(
    resolved: ResolvedStudy, rows: np.ndarray, states: np.ndarray, last: float, seed: int
) -> np.ndarray:
    """Rows of a study's values, whose `states` at the time `last` are known, with their futures.

    The first is the estimate's, which takes no further steps.
    """
    walks = [(each.sd, walk) for each in resolved.variances for walk in each.walks]
    rows, generator = rows.copy(), np.random.default_rng([seed, 0, 2])

    def log_r(rows: np.ndarray) -> np.ndarray:
        found = courses(resolved.plan, rows, np.array([last]), states)
        with np.errstate(all="ignore"):
            return np.log([region.reproduction[:, 0] for region in found])

    now, elasticities = log_r(rows), []
    for _, walk in walks:
        nudged = rows.copy()
        # Begun long ago, a fade has gone all the way.
        nudged[:, walk.target], nudged[:, walk.since] = _NUDGE, last - 1e9 * walk.rule.every
        with np.errstate(all="ignore"):
            elasticities.append(np.nan_to_num((log_r(nudged) - now) / _NUDGE, posinf=0, neginf=0))
    # The least change of the walks that brings every region's R closest to 1.
    slopes, excess = np.transpose(elasticities), np.nan_to_num(now.T, posinf=0, neginf=0)
    targets = -(np.linalg.pinv(slopes, _NEGLIGIBLE) @ excess[..., None])[..., 0]
    bearing = abs(slopes[0]).max(axis=0) > _NEGLIGIBLE
    for (sd, walk), target, fades in zip(walks, targets.T, bearing, strict=True):
        knots = rows[:, list(walk.knots)]
        kept = 0.5 ** (walk.rule.every / walk.rule.half_life) if fades else 1
        level = np.array([walk.rule.spline(np.array(last), own) for own in knots])
        steps = generator.standard_normal(knots.shape) * rows[:, [sd]]
        steps[0] = 0
        for k in range(walk.seen, len(walk.knots)):
            knots[:, k] = level + kept * (knots[:, k - 1] - level) + steps[:, k]
        rows[:, list(walk.knots)], rows[:, walk.target], rows[:, walk.since] = knots, target, last
    return rows
