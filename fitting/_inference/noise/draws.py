"""Draws from the mixed model, by randomised maximum likelihood.

Each draw takes the sizes of the noise from their weights, perturbs the data and the priors' centres
by their own laws, and is refitted. In a linear model that is an exact draw from the posterior.
"""

import dataclasses

import jax
import numpy as np

from fitting._base.progress import Progress
from fitting._inference.noise.laplace import Mode, NoiseError, sd_grids, weights_by_sd
from fitting._inference.noise.refits import LeastSquares, Members, Starts, refit
from fitting._inference.noise.valley import profile
from fitting._inference.result import Noise
from fitting._inference.search.batches import put, take
from fitting._inference.uncertainty.draws import Draws
from fitting._prediction.effects import DEMOGRAPHIC
from fitting._prediction.errors import ErrorDraws, Sizes
from fitting._studies.data import LEAST_DRAWS

# The most entries of Jacobians that a batch holds at once.
_MOST_ENTRIES = 2**22
# A refit that could still gain this deviance may be two standard errors from its end.
_UNCONVERGED = 4.0


@np.errstate(all="ignore")
def noisy_draws(
    mode: Mode, count: int, progress: Progress, root: np.ndarray | None = None
) -> Draws:
    """The likelihood's own scales have no part in them, and are normal with this `root`."""
    model, objective = mode.model, mode.model.objective
    generator = np.random.default_rng([objective.study.options.seed, 4])
    # Kind 0 has demographic noise, and kind 1 has none.
    kinds = (generator.random(count) >= mode.demographic) * (len(mode.weights) - 1)
    sizes = [Sizes(*np.empty((3, count))) for _ in mode.streams]
    for kind, weights in enumerate(mode.weights):
        for own, drawn in zip(sizes, weights.drawn(np.sum(kinds == kind), generator), strict=True):
            put(own, kinds == kind, drawn)
    sds = _drawn_sds(mode, sizes, kinds, generator)
    width, starts = len(mode.unknowns), mode.starts or profile(mode)
    noise = generator.standard_normal((count, len(mode.expected) + width))
    found, size = [], max(_MOST_ENTRIES // (noise.shape[1] * max(width, 1)), 8)
    for first in range(0, count, size):
        progress("Drawing", first, count)
        rows = slice(first, first + size)
        problem = mode.problem([take(own, rows) for own in sizes], kinds[rows])
        problem.targets.noise[:], problem.targets.sds[:] = noise[rows], sds[rows]
        found.append(_refitted(problem, starts, kinds[rows]))
    unknowns = np.vstack([refits.unknowns for refits, _ in found])
    prediction, left = (
        model.solve(unknowns, model.objective.grid.schedule),
        np.concatenate([x for _, x in found]),
    )
    kept = np.isfinite(model.at_data(prediction)).all(axis=1)
    if kept.sum() < max(count / 2, LEAST_DRAWS):
        raise NoiseError("the model could not be solved for most draws")
    values, effects = model.split(unknowns[kept])
    if root is not None:
        x = model.x + generator.standard_normal((len(values), root.shape[1])) @ root.T
        scales = np.flatnonzero(np.isin(objective.places, list(objective.plan.of_noise)))
        values[:, scales] = objective.coordinates.to_values(x)[:, scales]
    return Draws(
        values,
        jax.tree.map(lambda rows: rows[kept], prediction),
        "noise",
        int(np.sum(left[kept] > _UNCONVERGED)),
        int(np.sum(~kept)),
        dataclasses.replace(
            _described(mode, [take(own, kept) for own in sizes], effects),
            effects=_varying(mode, unknowns[kept], sds[kept]),
        ),
        lambda row, schedule: model.solve(unknowns[kept][[row]], schedule),
    )


def _drawn_sds(
    mode: Mode, sizes: list[Sizes], kinds: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Each draw's sds of the priors. Its `sizes` are drawn again, to suit the first of them."""
    sds = np.tile(mode.sds, (len(kinds), 1))
    for number, (columns, grid) in enumerate(sd_grids(mode)):
        weights = weights_by_sd(mode, columns, grid)
        chances = grid.probabilities(np.array([each.log_evidence for each in weights]))
        sds[:, columns] = (drawn := generator.choice(grid.fine, len(kinds), p=chances))[:, None]
        nearest = abs(np.log(drawn[:, None] / grid.coarse)).argmin(axis=1)
        for place in np.unique(nearest) if number == 0 else ():
            rows = (nearest == place) & (kinds == 0)
            for own, new in zip(sizes, weights[place].drawn(rows.sum(), generator), strict=True):
                put(own, rows, new)
    return sds


def _varying(mode: Mode, unknowns: np.ndarray, sds: np.ndarray) -> dict[str, np.ndarray]:
    """See `Noise.effects`."""
    model, values = mode.model, mode.model.study_values(unknowns)
    names, first = [each.name for each in model.objective.resolved.parameters], len(model.free)
    found = {name: np.exp(unknowns[:, first + k]) for name, (k, _) in model.varying.common.items()}
    for variance, columns in zip(model.varying.variances, model.variance_columns, strict=True):
        found[names[variance.sd]] = sds[:, columns.start]
        found |= {names[k]: values[:, k] for x in variance.walks for k in x.knots[: x.seen]}
    return found


def _described(mode: Mode, sizes: list[Sizes], effects: np.ndarray) -> Noise:
    study = mode.model.objective.study
    series = {
        each.label: own.series for each, own in zip(study.observations, mode.streams, strict=True)
    }
    drawn, regions = dict(zip(series, sizes, strict=True)), list(study.regions or [""])
    noisy = {effect.region for effect in mode.model.effects}
    return Noise(
        {name: own.described(Sizes(*map(np.median, drawn[name]))) for name, own in series.items()},
        tuple(name for name, own in series.items() if own.increments),
        {name: mode.demographic * (index in noisy) for index, name in enumerate(regions)},
        {name: np.ones(len(effects)) for name in regions},
        {
            name: ErrorDraws(own.knee, float(own.scale), *drawn[name])
            for name, own in series.items()
        },
        {name: effects[:, k, DEMOGRAPHIC] for k, name in enumerate(regions) if k in noisy},
    )


def _refitted(
    problem: LeastSquares, starts: Starts, kinds: np.ndarray
) -> tuple[Members, np.ndarray]:
    """Each from the start of its kind that suits its own data best."""
    own = problem.model.demographic
    deviances = np.full((len(starts.kind), len(kinds)), np.inf)
    for place, row in enumerate(deviances):
        rows = np.flatnonzero(kinds == starts.kind[place])
        if rows.size:
            start = take(starts, np.full(len(rows), place))
            problem.targets.sds[rows, own] = start.sds[:, own]
            row[rows] = problem.at(rows, start.unknowns, start.expected).deviance + start.volume
    used, places = np.unique(deviances.argmin(axis=0), return_inverse=True)
    jacobians = problem.model.jacobians(starts.unknowns[used])[places]
    start, rows = take(starts, used[places]), np.arange(len(kinds))
    problem.targets.sds[:, own] = start.sds[:, own]
    here = problem.at(rows, start.unknowns, start.expected)
    return refit(problem, here, problem.design(rows, start.expected, jacobians))
