"""A first course for a walk, by single shooting over a growing span.

Fitted to all the data at once from a flat start, a walk can settle on the wrong waves. So the data
are taken in a few at a time, and only the parameters and the latest steps are refitted to them.
"""

import numpy as np

from fitting._inference.noise.model import MixedModel
from fitting._inference.noise.refits import LeastSquares, Targets, refit
from fitting._prediction.errors import Filter

# A window adds this many knots, or more if there would be too many windows.
_KNOTS, _MOST_WINDOWS = 2, 80
# A step is refitted in this many windows, since the data show it only after a delay.
_LAG = 4
# The reporting errors that are assumed meanwhile, on the scale of the link.
_ROUGH_SD = 0.2
_STEPS_A_WINDOW = 5
# From far too high a rate, the epidemic is over before the data can pull it back.
_LOG_FACTORS = (-4.5, -3, -1.5, 1.5)


@np.errstate(all="ignore")
def tracked(model: MixedModel, starts: np.ndarray) -> np.ndarray:
    """Unknowns that follow the data, from whichever start suits the first windows.

    They are the `starts`, and the first of those with other initial rates.
    """
    starts = np.vstack([starts, starts[0] + np.outer(_LOG_FACTORS, model.initial_rates)])
    times = np.concatenate(model.objective.times)
    stride = max(_KNOTS * model.varying.spacing, np.ptp(times) / _MOST_WINDOWS)
    begins = np.append(np.full(len(model.free), -np.inf), model.varying.times)
    unknowns, ends = starts, np.append(np.arange(times.min(), times.max(), stride)[1:], times.max())
    for number, end in enumerate(ends, 1):
        recent = (begins < end) & ((begins > end - (_LAG + 1) * stride) | (number <= _LAG))
        problem = _problem(model, unknowns, recent | np.isinf(begins), times <= end)
        rows = np.arange(len(unknowns))
        here, design = (
            problem.solved_at(rows, unknowns),
            np.zeros((len(rows), len(times), len(begins))),
        )
        problem.update_jacobian(rows, here, design)
        here, _ = refit(problem, here, design, _STEPS_A_WINDOW)
        unknowns = here.unknowns[np.argsort(here.deviance)[: None if number < _LAG else 1]]
    return np.asarray(unknowns[0])


def _problem(
    model: MixedModel, unknowns: np.ndarray, free: np.ndarray, seen: np.ndarray
) -> LeastSquares:
    # Counts if they may be; else errors that are relative for all but the smallest values.
    series = [own[0] if own[0].knee is None else own[min(1, len(own) - 1)] for own in model.forms]
    links = np.concatenate([x.link(x.observed + 0.3 * (x.knee is None)) for x in series])
    poisson = np.concatenate([(x.knee is None) / (abs(x.observed) + 0.5) for x in series])
    sds = np.where(seen, np.sqrt(_ROUGH_SD**2 + poisson), np.inf)[:, None].repeat(len(unknowns), 1)
    links, noise, priors = (
        np.tile(row, (len(unknowns), 1))
        for row in (links, np.zeros(len(links) + len(free)), model.sds)
    )
    lower, upper = (np.where(free, bound, unknowns) for bound in (model.lower, model.upper))
    errors = Filter(np.zeros_like(sds), np.zeros_like(sds), sds, sds[-1])
    return LeastSquares(model, series, errors, Targets(links, noise, lower, upper, priors))
