"""Many searches near an optimum: to other data, or with one quantity moved."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fitting._base.progress import Progress
from fitting._inference.search.batches import repeated, stacked
from fitting._inference.search.descent import LOOSE, Descents, descend
from fitting._inference.search.information import Information, Linearisations
from fitting._inference.search.optimum import Optimum, first_solved
from fitting._inference.search.trust_region import Models, propose
from fitting._prediction.likelihood import standardised

Answer = TypeVar("Answer")

# A search from near its answer that needs more steps than this is running along a ridge.
_MOST_STEPS = 100
# The most entries of Jacobians that a batch holds at once.
_MOST_ENTRIES = 2**23


def _most_members(optimum: Optimum) -> int:
    return max(4, _MOST_ENTRIES // max(optimum.descent.linearised.jacobian.size, 1))


class Refits(NamedTuple):
    """The estimates (rows) from several data sets. Where no solve succeeded, `objective` is ∞.

    Attributes:
        objective: Minus the log-posterior of each.
    """

    values: np.ndarray
    objective: np.ndarray
    converged: np.ndarray


def refit(
    optimum: Optimum,
    observed: np.ndarray,
    *,
    tilt: np.ndarray | None = None,
    starts: np.ndarray | None = None,
    tolerance: float = LOOSE,
    report: Callable[[int], None] = lambda done: None,
) -> Refits:
    """Fit the study to other data at the same times, all as one batch. Nothing is compiled.

    Args:
        optimum: The fit to the study's own data.
        observed: A row for each data set: its streams in turn.
        tilt: For each, a slope in x to add to the objective.
        starts: For each, where to begin, in x. By default a step of Fisher's scoring from the
            optimum, which takes no solve.
        tolerance: The squared distance that may be left to each estimate, in standard errors.
        report: Called with the number that have ended.
    """
    objective, found = optimum.objective.for_other_data(), []
    guide = optimum.descent.linearised._replace(derived=np.empty((0, len(optimum.x))))
    for first in range(0, len(observed), most := _most_members(optimum)):
        rows = slice(first, first + most)
        problems = objective.problems(len(observed[rows]))._replace(observed=observed[rows])
        problems = problems if tilt is None else problems._replace(tilt=tilt[rows])
        guess = (
            _scored(optimum, problems.observed, problems.tilt) if starts is None else starts[rows]
        )
        candidates = np.stack(np.broadcast_arrays(guess, optimum.x), axis=1)
        ended = descend(
            objective,
            problems,
            first_solved(objective, problems, candidates),
            repeated(guide, len(guess)),
            tolerance,
            limit=_MOST_STEPS,
            last_step=True,
            report=lambda done, first=first: report(first + done),  # type: ignore[misc]
        )
        values = objective.coordinates.to_values(ended.points.x)
        found.append((values, ended.points.plain, ended.converged))
    return Refits(*map(np.concatenate, zip(*found, strict=True)))


def _scored(optimum: Optimum, observed: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    objective, x, predicted = optimum.objective, optimum.x, optimum.point.predicted
    if not len(x):
        return tilt
    information = Information.of(
        objective, optimum.descent.linearised._replace(predicted=predicted)
    )
    streams = zip(
        objective.study.observations, objective.slices, predicted[objective.size :], strict=True
    )
    both = np.vstack([objective.observed, observed])
    misses = np.hstack(
        [standardised(o.likelihood, both[:, s], predicted[s], k) for o, s, k in streams]
    )
    gradient = optimum.point.gradient + tilt
    gradient -= (misses[1:] - misses[0]) @ information.factor[: objective.size]
    coordinates = objective.coordinates
    lower, upper = (
        np.where(objective.solvable, x, end) for end in (coordinates.lower, coordinates.upper)
    )
    model = Models(x, x, information.matrix, lower, upper, radius=1.0, decrement=1.0)
    return propose(repeated(model, len(observed))._replace(gradient=gradient)).x


class Request(NamedTuple):
    """A refit of the study's own data with one quantity moved.

    Attributes:
        quantity: A place in x, which is held; or, counted on from there, in `Points.derived`.
        target: Where it is held, or what it is drawn towards.
        guess: Where to begin.
        near: A search that ended nearby, from which to begin if the solve fails at the guess.
        tolerance: The squared distance that may be left in each parameter, in standard errors.
        weight: For a derived quantity, as in `Problems`.
    """

    quantity: int
    target: float
    guess: np.ndarray
    near: Descents
    tolerance: float
    weight: float = 0.0


#: It yields requests, is sent their searches, and returns its answer.
Task = Generator[list[Request], list[Descents], Answer]


def run_together(
    optimum: Optimum, tasks: Sequence[Task[Answer]], stage: str, progress: Progress
) -> list[Answer]:
    """Run tasks side by side: all that they request at one time is one batch."""
    answers: dict[int, Answer] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while replies:
        asked: dict[int, list[Request]] = {}
        for number in list(replies)[: _most_members(optimum)]:
            try:
                asked[number] = tasks[number].send(replies.pop(number))
            except StopIteration as stop:
                answers[number] = stop.value
        progress(stage, len(answers), len(tasks))
        ended = iter(_searched(optimum, [one for many in asked.values() for one in many]))
        replies = {number: [next(ended) for _ in many] for number, many in asked.items()} | replies
    return [answers[number] for number in range(len(tasks))]


def _searched(optimum: Optimum, requests: Sequence[Request]) -> list[Descents]:
    if not requests:
        return []
    objective, width = optimum.objective, len(optimum.x)
    problems = objective.problems(len(requests))
    candidates = np.array([(request.guess, request.near.points.x) for request in requests])
    for row, request in enumerate(requests):
        if request.quantity < width:
            problems.held[row, request.quantity] = True
            candidates[row, :, request.quantity] = request.target
        else:
            problems.target[row, request.quantity - width] = request.target
            problems.weight[row, request.quantity - width] = request.weight
    points = first_solved(objective, problems, objective.coordinates.clip(candidates))
    linearised: Linearisations = stacked([request.near.linearised for request in requests])
    tolerance = width * np.array([request.tolerance for request in requests])
    ended = descend(
        objective,
        problems,
        points,
        linearised,
        tolerance,
        limit=_MOST_STEPS,
        ceiling=optimum.ceiling,
        last_step=True,
    )
    return [ended.take(row) for row in range(len(requests))]
