"""The mixed model's profile in its least determined parameter.

That is where an epidemic model has a second mode or a plateau: a slow outbreak with a large R0
looks much like a quick one with a small R0. The profile's points are the starts for other modes,
and for the draws.
"""

import numpy as np

from fitting._inference.noise.laplace import Mode, NoiseError, find_mode
from fitting._inference.noise.model import MixedModel
from fitting._inference.noise.refits import LeastSquares, Members, Starts, refit
from fitting._inference.search.batches import take
from fitting._prediction.errors import Sizes

# Strides in x, which reach twice as far as the weak prior's standard deviation.
_STRIDE, _STRIDES, _STEPS_A_STRIDE = 0.6, 10, 4
# A profile ends this far above the mode's deviance, and a dip this near may be a better mode.
_HOPELESS, _PROMISING = 100.0, 15.0
# An estimate may leave this deviance to gain, after so many refits with new Jacobians.
_NEAR, _MOST_REFITS = 0.5, 4


def best_mode(model: MixedModel, like: Mode | None = None, start: np.ndarray | None = None) -> Mode:
    """Of the mode by the estimate and those at the dips of its profile."""
    best = first = find_mode(model, start, like)
    points = profile(first)
    for dip in _dips(points, _weakest(first)):
        try:
            other = find_mode(model, dip, like, first)
        except NoiseError:
            continue
        best = max(best, other, key=lambda mode: mode.log_evidence)
    return best._replace(starts=points if best is first else None)


@np.errstate(all="ignore")
def settled(mode: Mode) -> tuple[np.ndarray, bool]:
    """The mode without demographic noise, and whether it was reached."""
    model, only, kind = mode.model, np.arange(1), np.array([len(mode.weights) - 1])
    problem = _problem(mode, kind)
    here = problem.solved_at(only, mode.unknowns[None])
    for _ in range(_MOST_REFITS):
        if not np.isfinite(here.deviance[0]):
            return mode.unknowns, False
        design = problem.design(only, here.expected, model.jacobians(here.unknowns))
        here, left = refit(problem, here, design)
        if left[0] < _NEAR:
            break
    return here.unknowns[0], bool(left[0] < _NEAR)


def _weakest(mode: Mode) -> int | None:
    """Dates have corners, and the search has scanned them. A walk would follow any stride."""
    objective, free = mode.model.objective, mode.model.free
    smooth = np.flatnonzero(~objective.coordinates.linear[free] & (not objective.resolved.has_walk))
    return smooth[mode.covariances(smooth)[0].diagonal().argmax()] if smooth.size else None


def _dips(points: Starts, column: int | None) -> np.ndarray:
    if column is None:
        return points.unknowns[:0]
    own = np.flatnonzero(points.kind == 0)
    own = own[points.unknowns[own, column].argsort()]
    padded = np.pad(deviance := points.deviance[own], 1, constant_values=np.inf)
    dips = (deviance < padded[:-2]) & (deviance < padded[2:]) & (own != 0)
    return points.unknowns[own[dips & (deviance < points.deviance[0] + _PROMISING)]]


@np.errstate(all="ignore")
def profile(mode: Mode) -> Starts:
    """Walked both ways, with demographic noise and without. The mode itself is the first point."""
    model, column, kinds = mode.model, _weakest(mode), np.arange(len(mode.weights))
    starts = np.tile(mode.unknowns, (len(kinds), 1))
    starts[1:, model.demographic] = 0
    problem = _problem(mode, kinds)
    here = problem.solved_at(kinds, starts)
    design = problem.design(kinds, mode.expected[None], mode.jacobian[None])
    here, _ = refit(problem, here, design.copy())
    found = [Starts.of(problem, here, design, kinds)]
    if column is None:
        return found[0]
    kinds, signs = np.tile(kinds, 2), np.repeat([-1, 1], len(kinds))
    here, design, limits = take(here, kinds), design[kinds], here.deviance[kinds] + _HOPELESS
    for _ in range(_STRIDES):
        at = here.unknowns[:, column]
        to = np.clip(at + _STRIDE * signs, model.lower[column], model.upper[column])
        if not (going := (to != at) & (here.deviance < limits)).any():
            break
        kinds, signs, limits, design = (x[going] for x in (kinds, signs, limits, design))
        problem = _problem(mode, kinds)
        here = _stride(problem, take(here, going), design, column, to[going], kinds)
        found.append(Starts.of(problem, here, design, kinds))
    points = Starts(*map(np.concatenate, zip(*found, strict=True)))
    return take(points, np.isfinite(points.deviance + points.volume))


def _problem(mode: Mode, kinds: np.ndarray) -> LeastSquares:
    """With the sizes that are likeliest for each kind."""
    by_stream = zip(*(weights.likeliest for weights in mode.weights), strict=True)
    return mode.problem([Sizes(*np.array(sizes)[kinds].T) for sizes in by_stream], kinds)


def _stride(
    problem: LeastSquares,
    here: Members,
    design: np.ndarray,
    column: int,
    to: np.ndarray,
    kinds: np.ndarray,
) -> Members:
    """Along the tangent, and then back down with the parameter held. `design` is brought along."""
    model, targets, rows = problem.model, problem.targets, np.arange(len(to))
    free = (here.unknowns > targets.lower) & (here.unknowns < targets.upper)
    free[:, column] = False
    moving = design * free[:, None]
    matrix = moving.mT @ moving + (1 + here.slopes[..., None] ** 2) * np.eye(free.shape[1])
    tangent = -(np.linalg.pinv(matrix, hermitian=True) @ moving.mT @ design[..., [column]])[..., 0]
    targets.lower[:, column] = targets.upper[:, column] = to
    unknowns = here.unknowns + tangent * (to - here.unknowns[:, column])[:, None]
    unknowns = np.clip(unknowns, targets.lower, targets.upper)
    solved = model.solve(unknowns, model.objective.grid.schedule)
    targets.sds[:] = [model.prior_sds(*pair) for pair in zip(unknowns, solved.states, strict=True)]
    there = problem.at(rows, unknowns, model.at_data(solved))
    for own, width in ((rows[kinds == 0], None), (rows[kinds > 0], model.demographic.start)):
        if own.size:
            jacobians = model.jacobians(unknowns[own], slice(width))
            design[own, :, :width] = problem.design(own, there.expected[own], jacobians)
    return refit(problem, there, design.copy(), _STEPS_A_STRIDE)[0]
