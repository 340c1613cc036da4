"""A batch of searches by Fisher's scoring, each in its own trust region.

Two standard parts make up for what the information leaves out. Where a valley bends, a step is
brought back to its floor by geodesic acceleration (Transtrum and Sethna, 2012). Where the model
misses the data, the rest of the Hessian is learnt from the gradients as in NL2SOL (Dennis, Gay and
Welsch, 1981).
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fitting._inference.search.batches import put, take
from fitting._inference.search.information import Linearisations, Roots, linearise
from fitting._inference.search.objective import Objective, Points, Problems
from fitting._inference.search.trust_region import Models, Steps, propose

#: The squared distance to the optimum, in standard errors, at which a search has converged.
TIGHT = 1e-8
#: The same, where only a few digits of the objective or of the spread of estimates matter.
LOOSE = 1e-3
#: Searches whose log-likelihoods are this close have found the same optimum.
AGREEMENT = 0.01
#: Half of a 95% interval, in standard deviations; its square is the deviance at an end.
Z95 = 1.959963984540054

# The trust region's first and greatest radius, in x.
_FIRST_RADIUS, _WIDEST_RADIUS = 1.0, 4.0
# The usual shares of the promised gain at which a trust region shrinks and grows.
_POOR, _GOOD = 0.25, 0.75
_MOST_CORRECTIONS = 4
# What a step costs, with its gradient and its corrections.
_SOLVES_A_STEP = 4
# A search that has gained less than `AGREEMENT` in so many steps can gain nothing more.
_PATIENCE = 20
# Successive halving (Jamieson and Talwalkar, 2016): rivals are halved after so many rounds, after
# twice as many and so on, down to so many finalists.
_FIRST_CUT, _FINALISTS = 20, 8
# Above a ceiling, the share of the excess that a search may leave.
_SLACK = 0.02


class Ending(enum.IntEnum):
    """Why a search stopped. Those up to `FLAT` have converged."""

    NOTHING = enum.auto()
    VANISHED = enum.auto()
    RESOLVED = enum.auto()
    CORNER = enum.auto()
    MODE = enum.auto()
    FLAT = enum.auto()
    NO_MODE = enum.auto()
    STALLED = enum.auto()
    EXHAUSTED = enum.auto()
    DROPPED = enum.auto()
    FAILED = enum.auto()


class Descents(NamedTuple):
    """Where each search ended, and why."""

    points: Points
    linearised: Linearisations
    ending: np.ndarray
    iterations: np.ndarray
    decrement: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        return self.ending <= Ending.FLAT

    def take(self, rows: Any) -> "Descents":
        return Descents(take(self[0], rows), take(self[1], rows), *(f[rows] for f in self[2:]))


def descend(
    objective: Objective,
    problems: Problems,
    points: Points,
    linearised: Linearisations | None,
    tolerance: Any,
    *,
    limit: int | None = None,
    ceiling: float = np.inf,
    rivals: bool = False,
    last_step: bool = False,
    report: Callable[[int], None] = lambda done: None,
) -> Descents:
    """A search from each point. One that has ended takes no more solves.

    Args:
        objective: What to minimise, with each member's own `problems`.
        problems: A row for each member.
        points: Where each begins.
        linearised: The model near there, if that is at hand.
        tolerance: The squared distance, in standard errors, that may be left; one, or one each.
        limit: The most steps, if fewer than the study allows.
        ceiling: The further a search is above this value, the more roughly it may end.
        rivals: Whether all have the same problem, so that hopeless ones can be dropped, and
            one that meets a better can end with it.
        last_step: Whether to take the step that is left unsolved, with the gain that it promises.
        report: Called with the number that have ended.
    """
    searches = _Searches(objective, problems, points, linearised, tolerance, ceiling)
    limit = min(objective.study.options.max_iterations, limit or np.iinfo(int).max)
    rounds, next_cut = 0, _FIRST_CUT
    while (live := np.flatnonzero(searches.ending == 0)).size:
        report(len(searches.ending) - len(live))
        searches.advance(live, limit)
        if rivals:
            searches.join()
            searches.drop_laggards(limit)
        if rivals and (rounds := rounds + 1) == next_cut:
            searches.halve()
            next_cut *= 2
    report(len(searches.ending))
    if last_step:
        searches.extrapolate()
    return searches.result()


class _Searches:
    """Each attribute has a row for each member.

    Attributes:
        fresh: Whether the model was linearised at the point. `age` counts the trials since it last
            was, and `due` says whether it is to be again.
        secant: What the gradients have shown of the Hessian less the information.
        trusts_secant: Whether that would have foretold the last step better.
        move_limit: How far a parameter with corners may move, as in Rprop: half as far after it
            has overshot, and twice as far otherwise.
        history: The values after the last steps, oldest first.
    """

    def __init__(
        self,
        objective: Objective,
        problems: Problems,
        points: Points,
        linearised: Linearisations | None,
        tolerance: Any,
        ceiling: float,
    ):
        count, width = points.x.shape
        self.objective, self.problems, self.ceiling = objective, problems, ceiling
        self.points, self.tolerance = take(points, np.arange(count)), np.full(count, tolerance)
        self.searched = ~problems.held & ~objective.solvable
        self.ending = np.where(self.searched.any(axis=1), 0, Ending.NOTHING)
        self.ending[np.isinf(points.value)] = Ending.FAILED
        self.linearised = take(
            linearised or linearise(objective, points, problems), np.arange(count)
        )
        self.fresh = (self.linearised.x == points.x).all(axis=1)
        self.due, self.trusts_secant = np.zeros((2, count), bool)
        self.information, self.secant = np.zeros((2, count, width, width))
        self.radius, self.move_limit = (
            np.full(count, _FIRST_RADIUS),
            np.full((count, width), np.inf),
        )
        self.history = np.full((count, _PATIENCE + 1), np.inf)
        self.history[:, -1] = points.value
        self.next_x, self.decrement = points.x.copy(), 1.0 * (self.ending == 0)
        self.iterations, self.age = np.zeros((2, count), int)
        self.leader = np.arange(count)

    def result(self) -> Descents:
        while (self.leader != self.leader[self.leader]).any():
            self.leader = self.leader[self.leader]
        found = Descents(self.points, self.linearised, self.ending, self.iterations, self.decrement)
        return found.take(self.leader)

    def advance(self, live: np.ndarray, limit: int) -> None:
        """End each of these searches, or try one step."""
        if (rows := live[self.due[live]]).size:
            there = take(self.points, rows), take(self.problems, rows)
            put(self.linearised, rows, linearise(self.objective, *there))
            self.fresh[rows], self.due[rows], self.age[rows] = True, False, 0
        here, problems = take(self.points, live), take(self.problems, live)
        roots = Roots.of(self.objective, take(self.linearised, live), here, problems)
        self.information[live] = roots.matrix
        secant = self.secant[live] * self.trusts_secant[live, None, None]
        steps = propose(self._models(live, self.information[live] + secant, self.radius[live]))
        self.next_x[live], self.decrement[live] = steps.x, 2 * steps.gain
        ending = self._ending(live, steps, roots.signal)
        ending[(ending == 0) & (self.iterations[live] >= limit)] = Ending.EXHAUSTED
        self.ending[live] = ending
        if (going := ending == 0).any():
            self._try(live[going], take(steps, going), take(roots, going))

    def _models(self, rows: np.ndarray, curvature: np.ndarray, radius: np.ndarray) -> Models:
        x, coordinates = self.points.x[rows], self.objective.coordinates
        reach = np.where(self.searched[rows], self.move_limit[rows], 0)
        lower, upper = coordinates.clip(x - reach), coordinates.clip(x + reach)
        gradient, decrement = self.points.gradient[rows], self.decrement[rows]
        return Models(x, gradient, curvature, lower, upper, radius, decrement)

    def _ending(self, rows: np.ndarray, steps: Steps, signal: np.ndarray) -> np.ndarray:
        points, resolution = take(self.points, rows), 10 * self.objective.accuracy
        excess = np.maximum(2 * (points.plain - self.ceiling), 0)
        tolerance = np.maximum(self.tolerance[rows], _SLACK * excess)
        stuck = np.abs(steps.x - points.x).max(axis=1) < resolution / 10
        spent = self.history[rows, 0] - points.value < AGREEMENT
        slowed, ending = 2 * steps.gain <= tolerance, np.zeros(len(rows), int)
        if not (asked := np.flatnonzero(stuck | spent | slowed)).size:
            return ending
        # A small radius or the secant may hide what is left, so the information alone is asked.
        rows, tolerance, x = rows[asked], tolerance[asked], points.x[asked]
        plain = propose(self._models(rows, self.information[rows], np.ones(len(rows))))
        left, moves = 2 * plain.gain, np.abs(plain.x - x)
        vanished = left <= tolerance
        # With next to no noise in the data, the solver's own error is many standard errors.
        near = left < np.maximum(1, (resolution * signal[asked]) ** 2)
        endings = {
            Ending.CORNER: vanished & (moves >= 0.99 * self.move_limit[rows]).any(axis=1),
            Ending.VANISHED: vanished,
            Ending.RESOLVED: moves.max(axis=1) <= resolution,
            Ending.FLAT: (stuck | spent)[asked] & near,
            Ending.STALLED: stuck[asked],
        }
        ending[asked] = np.select(list(endings.values()), list(endings))
        self.next_x[rows], self.decrement[rows] = plain.x, left
        return ending

    def _try(self, rows: np.ndarray, steps: Steps, roots: Roots) -> None:
        objective, here = self.objective, take(self.points, rows)
        step, noise = steps.x - here.x, 10 * objective.accuracy * roots.signal
        # Only a corner has anything to teach from a step that fails.
        bar = here.value + (np.inf if objective.rough.any() else noise)
        trial = objective(steps.x, take(self.problems, rows), bar)
        foretold = np.abs(_gain(here, trial, noise) - steps.gain) < _POOR * steps.gain
        self._correct(rows, steps, roots, trial, noise)
        gain = _gain(here, trial, noise)
        cornered = self._limit_moves(rows, steps, trial, gain)
        self._learn(rows, step, gain, roots, trial)

        length, better = np.linalg.norm(step, axis=1), gain > 0
        grown = np.clip(2 * length, self.radius[rows], _WIDEST_RADIUS)
        # An old Jacobian is to blame before the radius is.
        poor = gain <= _POOR * steps.gain
        choices = (
            [poor & (self.fresh[rows] | cornered), gain > _GOOD * steps.gain],
            [length / 2, grown],
        )
        self.radius[rows] = np.select(*choices, self.radius[rows])
        moved = rows[better]
        put(self.points, moved, take(trial, better))
        self.history[moved] = np.column_stack([self.history[moved, 1:], trial.value[better]])
        self.iterations[moved] += 1
        self.fresh[moved] = False
        # A Jacobian is kept until a step fails with it, or until the steps that it has foretold
        # only roughly have cost as much as a new one.
        self.age[rows] += 1
        worn = ~foretold & (self.age[rows] * _SOLVES_A_STEP >= step.shape[1])
        self.due[rows] = ~self.fresh[rows] & (worn | (poor & ~cornered))

    def _correct(
        self, rows: np.ndarray, steps: Steps, roots: Roots, trial: Points, noise: np.ndarray
    ) -> None:
        """Move each poor trial on towards the predictions that its step was meant to have."""
        objective, here = self.objective, take(self.points, rows)
        step, going = steps.x - here.x, np.isfinite(trial.value)
        bar = here.value + (np.inf if objective.rough.any() else noise)
        for _ in range(_MOST_CORRECTIONS):
            going &= _gain(here, trial, noise) < _GOOD * steps.gain
            pull = roots.pull(objective, here, trial) - _times(self.information[rows], step)
            x = objective.coordinates.clip(trial.x - _times(steps.preconditioner, pull))
            bend = np.linalg.norm((x - steps.x) * self.searched[rows], axis=1)
            going &= (bend > 0) & (bend < _GOOD * np.linalg.norm(step, axis=1))
            if not going.any():
                break
            tried = np.flatnonzero(going)
            found = objective(x[tried], take(self.problems, rows[tried]), bar[tried])
            going[tried] = better = found.value < trial.value[tried]
            put(trial, tried[better], take(found, better))

    def _limit_moves(
        self, rows: np.ndarray, steps: Steps, trial: Points, gain: np.ndarray
    ) -> np.ndarray:
        """Which steps overshot a corner. The parameters to blame may next move as far as that."""
        step, information = steps.x - self.points.x[rows], self.information[rows]
        onward = -_times(steps.preconditioner, trial.gradient)
        # The preconditioner leaves out one that was stopped, so its slope tells.
        onward = np.where(onward == 0, -trial.gradient - _times(information, onward), onward)
        jump = (trial.gradient - self.points.gradient[rows] - _times(information, step)) * step
        lost = (steps.gain - gain)[:, None]
        blamed = self.objective.rough & (onward * step < 0) & (jump > lost / 4)
        blamed &= (gain < _GOOD * steps.gain)[:, None]
        # The loss is the jump of the slope times the share of the step that lay past the corner.
        past = np.divide(lost, jump, out=np.zeros_like(jump), where=blamed)
        share = np.clip(np.where(gain[:, None] > 0, past, 1 - past), 0.05, 0.9)
        kept = np.maximum(self.move_limit[rows], 2 * np.abs(step))
        self.move_limit[rows] = np.where(blamed, share * np.abs(step), kept)
        return blamed.any(axis=1)

    def _learn(
        self, rows: np.ndarray, step: np.ndarray, gain: np.ndarray, roots: Roots, trial: Points
    ) -> None:
        """NL2SOL's choice between its two models, and its update of the secant."""
        here, secant = take(self.points, rows), self.secant[rows]
        plain = -np.sum(step * (here.gradient + _times(self.information[rows], step) / 2), axis=1)
        learnt = plain - np.sum(step * _times(secant, step), axis=1) / 2
        self.trusts_secant[rows] = np.abs(learnt - gain) < np.abs(plain - gain)
        free = self.searched[rows]
        move, change = (trial.x - here.x) * free, (trial.gradient - here.gradient) * free
        bend = np.sum(move * change, axis=1)
        if not (kept := (gain > 0) & (bend > 0)).any():
            return
        wanted = (change - roots.pull(self.objective, here, trial) * free)[kept]
        move, secant, along = move[kept], secant[kept], change[kept] / bend[kept, None]
        sizes = (np.abs(np.sum(move * part, axis=1)) for part in (wanted, _times(secant, move)))
        seen, held = sizes
        secant *= np.divide(seen, held, out=np.ones_like(seen), where=held > seen)[:, None, None]
        missed = wanted - _times(secant, move)
        missed -= np.sum(missed * move, axis=1, keepdims=True) * along / 2
        half = missed[:, :, None] * along[:, None]
        self.secant[rows[kept]] = secant + half + half.mT

    def extrapolate(self) -> None:
        points, rows = self.points, self.ending == Ending.VANISHED
        points.derived[rows] += _times(
            self.linearised.derived[rows], (self.next_x - points.x)[rows]
        )
        points.x[rows] = self.next_x[rows]
        points.value[rows] -= self.decrement[rows] / 2
        points.plain[rows] = (points.value - self.problems.added(points.x, points.derived))[rows]

    def halve(self) -> None:
        """Drop the worse half of the searches that go on, but never the first."""
        live = np.flatnonzero(self.ending == 0)
        worse = live[np.argsort(self.points.value[live])][max(_FINALISTS, len(live) // 2) :]
        self.ending[worse[worse > 0]] = Ending.DROPPED

    def drop_laggards(self, limit: int) -> None:
        """Drop those that at their pace would end with nothing to say about the best fit."""
        live = np.flatnonzero(self.ending == 0)
        values = self.points.value[live]
        pace = (self.history[live, 0] - values) / _PATIENCE
        last = values - pace * np.maximum(limit - self.iterations[live], 1)
        self.ending[live[last > self.points.value.min() + Z95**2 / 2]] = Ending.DROPPED

    def join(self) -> None:
        """End each search that is within a standard error of a better one."""
        x, values = self.points.x, self.points.value
        for member in np.flatnonzero(self.ending == 0):
            apart = (x - x[member]) * self.searched[member]
            near = np.sum(apart @ self.information[member] * apart, axis=1) < 1
            near &= (values < values[member]) & (values > values[member] - 1)
            near &= (np.abs(apart).max(axis=1) < 1) & (self.ending <= Ending.FLAT)
            if (near := near & (self.leader == np.arange(len(x)))).any():
                self.leader[member], self.ending[member] = near.argmax(), Ending.FLAT


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _gain(here: Points, trial: Points, noise: np.ndarray) -> np.ndarray:
    """Gains below the noise in the objective are measured by the gradients."""
    gain = here.value - trial.value
    by_gradients = np.sum((here.x - trial.x) * (here.gradient + trial.gradient), axis=1) / 2
    return np.where(np.maximum(abs(gain), abs(by_gradients)) < noise, by_gradients, gain)
