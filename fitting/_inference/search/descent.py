"""One search: optax's Adam to get near, then its L-BFGS to finish.

L-BFGS runs in a trust region, in coordinates whitened by Fisher's information. Its first step is
therefore Gauss-Newton's, and its memory has only to learn what that leaves out.
"""

from collections import deque
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from fitting._inference.search.information import Information, information
from fitting._inference.search.objective import Objective, Point

#: The squared distance to the optimum, in standard errors, at which a search has converged.
TIGHT = 1e-8
#: The same, where only a few digits of the objective or of the spread of estimates matter.
LOOSE = 1e-4
# Where the solver's own error stops a search, or it only creeps, this is near enough.
_ACCEPTABLE = 1e-3

# The rest was tuned by experiment, on the reference fits and on SIDARTHE. Lengths are in x.
_ADAM_RATE = 0.25
_ADAM_STEPS = 40
_MEMORY = 12
_FIRST_RADIUS, _WIDEST_RADIUS = 1.0, 2.0
_STALE = 0.05
_PAIR_REACH = 0.15
_STEADY_SIGMA = 0.02
_LEAST_DAMPING = 1e-8
_CORNER_RADIUS, _CORNER_PROBE = 1e-4, 3e-3
_CREEP = 10
_LEAST_STEP = 1e-7
# Vectors are padded to a multiple of this, so that the updates compile once.
_WIDTH = 32

_ADAM = optax.scale_by_adam(b1=0.7, b2=0.9, eps=1e-30)
_adam_start, _adam_update = jax.jit(_ADAM.init), jax.jit(_ADAM.update)


class Descent(NamedTuple):
    """Where a search ended, and why."""

    point: Point
    converged: bool
    iterations: int
    decrement: float
    message: str
    information: Information | None
    #: Which parameters ended on a corner of the objective.
    cornered: np.ndarray


class _Pair(NamedTuple):
    origin: np.ndarray
    step: np.ndarray
    change: np.ndarray


def _widened(rows: np.ndarray) -> np.ndarray:
    wide = np.zeros((*rows.shape[:-1], -(-rows.shape[-1] // _WIDTH) * _WIDTH))
    wide[..., : rows.shape[-1]] = rows
    return wide


def approach(objective: Objective, point: Point) -> tuple[Point, int]:
    """Adam's steps, until one overshoots. A failed solve only shortens them."""
    state, rate, steps = _adam_start(_widened(point.x)), _ADAM_RATE, 0
    while steps < _ADAM_STEPS and rate > _ADAM_RATE / 8 and point.gradient.any():
        direction, moved = _adam_update(_widened(point.gradient), state)
        step = -rate * np.asarray(direction)[: len(point.x)]
        trial = objective(objective.coordinates.clip(point.x + step))
        steps += 1
        if trial.failed:
            rate /= 2
        elif trial.value < point.value:
            # Less than a third of the gain that the slope promised: the next step would overshoot.
            near = point.value - trial.value < point.gradient @ (point.x - trial.x) / 3
            point, state = trial, moved
            if near:
                break
        else:
            break
    return point, steps


@jax.jit
def _lbfgs_direction(path: Array) -> Array:
    """The inverse Hessian times the last gradient, after a path of places and gradients."""
    lbfgs = optax.scale_by_lbfgs(_MEMORY, scale_init_precond=False)

    def visit(state: Any, stop: Array) -> tuple[Any, Any]:
        return lbfgs.update(stop[1], state, stop[0])[::-1]

    return jax.lax.scan(visit, lbfgs.init(path[0, 0]), path)[1][-1]


def descend(
    objective: Objective, point: Point, tolerance: float, guide: Information | None = None
) -> Descent:
    """L-BFGS from a point where the solve succeeds. `guide` is the information near it, if any."""
    if not objective.searched.any():
        return Descent(point, True, 0, 0.0, "Nothing to search for.", guide, objective.searched)
    return _Lbfgs(objective, point, tolerance, guide or information(objective, point)).run()


class _Lbfgs:
    def __init__(self, objective: Objective, point: Point, tolerance: float, guide: Information):
        self.objective, self.point, self.tolerance = objective, point, tolerance
        self.coordinates = objective.coordinates
        self.guide, self.matrix, self.guide_age = guide, guide.matrix, 0
        self.pairs: deque[_Pair] = deque(maxlen=_MEMORY)
        self.radius = _FIRST_RADIUS
        self.cornered = np.zeros_like(objective.searched)
        self.values: deque[float] = deque([point.value], maxlen=_CREEP)
        self.iterations = 0

    def run(self) -> Descent:
        limit = self.objective.study.options.max_iterations
        while True:
            # A new guide costs about one gradient for every five parameters.
            if self._drift() > _STALE and self.guide_age >= self.objective.searched.sum() // 5:
                self._refresh()
            step, gain = self._propose(self.radius)
            if (ending := self._ending(step, gain)) is not None:
                if self._drift() > _STALE:
                    self._refresh()
                    continue
                if self.iterations >= limit or not self._leaves_corner():
                    return self._result(*ending)
            elif self.iterations >= limit:
                return self._result(False, f"Stopped after fit.max_iterations = {limit} steps.")
            else:
                self._try(step, gain)
            self.iterations += 1
            self.guide_age += 1

    def _result(self, converged: bool, message: str) -> Descent:
        decrement = 2 * self._propose(_FIRST_RADIUS)[1]
        return Descent(
            self.point, converged, self.iterations, decrement, message, self.guide, self.cornered
        )

    def _drift(self) -> float:
        return np.abs(self.point.x - self.guide.x)[~self.objective.held].max()

    def _refresh(self) -> None:
        self.guide, self.guide_age = information(self.objective, self.point), 0
        self.matrix = self.guide.matrix
        near = [p for p in self.pairs if np.abs(p.origin - self.point.x).max() < _PAIR_REACH]
        self.pairs = deque(near, maxlen=_MEMORY)

    def _ending(self, step: np.ndarray, gain: float) -> tuple[bool, str] | None:
        resolution = 10 * self.objective.accuracy
        stalled = self.radius < resolution / 10
        creeping = (
            len(self.values) == _CREEP and self.values[0] - self.values[-1] < _ACCEPTABLE / 10
        )
        moving = np.abs(step).max() > min(resolution, _LEAST_STEP) and not (stalled or creeping)
        if 2 * gain > self.tolerance and moving:
            return None
        # L-BFGS's memory can overrate the curvature, so the information alone must agree.
        plain_step, plain_gain = self._propose(_FIRST_RADIUS, remember=False)
        decrement = 2 * self._propose(_FIRST_RADIUS)[1]
        if decrement <= self.tolerance and 2 * plain_gain < _ACCEPTABLE:
            return True, "The gradient vanishes."
        if np.abs(plain_step).max() <= resolution:
            return True, "The step left is below the solver's accuracy."
        # With next to no noise in the data, the solver's own error is many standard errors.
        acceptable = max(_ACCEPTABLE, (min(resolution, _LEAST_STEP) * self.guide.signal) ** 2)
        if (stalled or creeping) and min(decrement, 2 * plain_gain) < acceptable:
            return True, "The likelihood is flat to within the solver's accuracy."
        if stalled:
            return False, (
                "No step improves the fit, though the gradient does not vanish. The solve may fail "
                "just beyond this point, or be too coarse: see model.rtol."
            )
        return None

    def _propose(self, radius: float, remember: bool = True) -> tuple[np.ndarray, float]:
        """A step that points into the bounds, and the gain that it promises."""
        x, gradient = self.point.x, self.point.gradient
        below, above = x <= self.coordinates.lower, x >= self.coordinates.upper
        free = self.objective.searched & ~self.cornered
        blocked = (below & (gradient >= 0)) | (above & (gradient <= 0))
        while (free := free & ~blocked).any():
            step = np.zeros_like(x)
            step[free], gain = self._free_step(free, radius, remember)
            blocked = (below & (step < 0)) | (above & (step > 0))
            if not blocked.any():
                return step, gain
        return np.zeros_like(x), 0.0

    def _free_step(self, free: np.ndarray, radius: float, remember: bool) -> tuple[Any, float]:
        curvatures, axes = np.linalg.eigh(self.matrix[np.ix_(free, free)])
        curvatures = np.maximum(curvatures, 1e-15 * curvatures[-1])
        gradient = self.point.gradient[free] @ axes
        damping = _damping(curvatures, gradient, radius)
        stretch = np.sqrt(curvatures + damping)
        direction = gradient / stretch
        path = np.zeros((_MEMORY + 1, 2, len(stretch)))
        path[:, 1], first = direction, _MEMORY
        for pair in reversed(self.pairs if remember else ()):
            moved, change = pair.step[free] @ axes, pair.change[free] @ axes
            moved, change = moved * stretch, (change + damping * moved) / stretch
            convex = moved @ change > 1e-3 * np.linalg.norm(moved) * np.linalg.norm(change)
            if convex and not pair.step[self.objective.searched & ~free].any():
                path[:first] -= moved, change
                first -= 1
        if first < _MEMORY:
            direction = np.asarray(_lbfgs_direction(_widened(path)))[: len(stretch)]
        step = -direction / stretch
        length, slope = np.linalg.norm(step), -gradient @ step
        share = min(1.0, 1.2 * radius / length) if length else 0.0
        gain = share * slope - share**2 * max(slope - damping * length**2, 0.0) / 2
        return share * axes @ step, float(gain)

    def _try(self, step: np.ndarray, gain: float) -> None:
        point = self.point
        walls = np.where(step > 0, self.coordinates.upper, self.coordinates.lower)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(step != 0, (walls - point.x) / step, np.inf)
        share = min(1.0, room.min())
        trial = self.objective(np.where(room <= share * (1 + 1e-12), walls, point.x + share * step))
        slope, length = -point.gradient @ step, share * float(np.linalg.norm(step))
        promised = share * slope - share**2 * (slope - gain)
        gained = point.value - trial.value
        # Gains below the noise in the objective are measured by the gradients.
        by_gradients = -share * step @ (point.gradient + trial.gradient) / 2
        if max(abs(gained), abs(by_gradients)) < self.objective.accuracy * 10 * self.guide.signal:
            gained = by_gradients
        # While a sigma is still falling, so is the scale of the gradient, which is no curvature.
        steady = np.abs(trial.x - point.x)[self.objective.solved].max(initial=0) < _STEADY_SIGMA
        if steady and (gained > 0 or (not trial.failed and length < _PAIR_REACH)):
            self.pairs.append(_Pair(point.x, share * step, trial.gradient - point.gradient))
        if gained > 0:
            self.point = trial
            self.values.append(trial.value)
        if gained < promised / 4:
            self.radius = min(self.radius, length) * (0.5 if gained > 0 else 0.3)
            if self.radius < _CORNER_RADIUS and not trial.failed:
                self._find_corner(trial.gradient - point.gradient, share * step)
        elif gained > 0.6 * promised:
            self.radius = min(max(self.radius, 2 * length), _WIDEST_RADIUS)

    def _find_corner(self, change: np.ndarray, step: np.ndarray) -> None:
        """Hold a time whose gradient has jumped, as it does when a break passes a datum."""
        jumps = np.abs(change) / (np.abs(self.matrix) @ np.abs(step) + 1e-300)
        jumps[~self.objective.rough | self.cornered | (step == 0)] = 0
        if jumps.max() > 10:
            self.cornered = self.cornered | (jumps == jumps.max())
            self.pairs.clear()
            self.radius = _STALE

    def _leaves_corner(self) -> bool:
        for index in np.flatnonzero(self.cornered):
            for move in (_CORNER_PROBE, -_CORNER_PROBE):
                here = np.arange(len(self.cornered)) == index
                trial = self.objective(self.coordinates.clip(self.point.x + move * here))
                if trial.value < self.point.value - _ACCEPTABLE / 10:
                    self.point, self.cornered, self.radius = trial, self.cornered & ~here, _STALE
                    self.values.clear()
                    return True
        return False


def _damping(curvatures: np.ndarray, gradient: np.ndarray, radius: float) -> float:
    """What to add to the curvatures to bring the step within the radius (Moré and Sorensen)."""
    damping = _LEAST_DAMPING
    for _ in range(30):
        step = gradient / (curvatures + damping)
        length = np.linalg.norm(step)
        if length <= 1.1 * radius:
            break
        damping += (length / radius - 1) / np.sum((step / length) ** 2 / (curvatures + damping))
    return damping
