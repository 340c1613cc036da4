"""Minus the log-posterior of a study, as a function on the host."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fitting._base.clock import origin, to_clock
from fitting._inference.search import programs
from fitting._inference.search.coordinates import Coordinates
from fitting._inference.search.workers import SolveCounter
from fitting._prediction.ensemble import predict_together
from fitting._prediction.grid import Grid, padded_data
from fitting._prediction.likelihood import families, prior_table
from fitting._prediction.predictor import Prediction
from fitting._studies.resolution import resolve
from fitting._studies.study import Study

_DEFAULT_RTOL = 1e-8


class Point(NamedTuple):
    """A place in the coordinates. Where the solve fails, `value` is infinite."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    prediction: Prediction

    @property
    def failed(self) -> bool:
        return self.value == np.inf


class Objective:
    """What a fit minimises. Its variants share the compiled programs and the tally.

    Attributes:
        parameters: The fitted parameters, in the order of x.
        held: Which of them stay where they are.
        solved: Which are sigmas that are set to their best value, in place of being searched for.
        accuracy: The relative noise in a prediction.
        rough: Which are times, in which the objective can have corners.
        operator_moves: Whether the program differentiates the operator. Passing True lets a study
            with a fixed operator share the program of one that fits it.
    """

    def __init__(self, study: Study, operator_moves: bool = False):
        self.study, self.resolved = study, resolve(study)
        self.places = self.resolved.fitted
        self.parameters = [self.resolved.parameters[place] for place in self.places]
        self.names = [parameter.name for parameter in self.parameters]
        self.counter = SolveCounter()
        self._values, plan = self.resolved.values, self.resolved.plan
        self.times = [to_clock(study.start, o.data.times) for o in study.observations]
        span = max(times[-1] for times in self.times) - origin(study.start)
        self.coordinates = Coordinates.of(self.parameters, span or 1.0)
        self.grid = Grid(study, plan, self.times)
        self.operator_moves = operator_moves or self.resolved.operator_moves
        adaptive = study.method in (None, "radau")
        self.accuracy = max(study.rtol or _DEFAULT_RTOL, 1e-10) if adaptive else _DEFAULT_RTOL
        delays = [stream.delay for stream in plan.streams]
        self.rough = np.array([s.kind == "time" for s in self.parameters], bool)
        self.rough |= np.array([place in delays for place in self.places], bool)
        #: For each fitted parameter (rows), the stream (columns) whose scale it is.
        self.scale_of = self.places[:, None] == np.array([s.scale for s in plan.streams])
        self._solvable = np.array(
            [s.kind == "sigma" and not s.prior for s in self.parameters], bool
        )
        self._scoring = programs.Scoring(
            tuple(padded_data(observation.data.values) for observation in study.observations),
            np.concatenate([np.arange(len(padded_data(t))) < len(t) for t in self.times]),
            families(study),
            prior_table([parameter.prior for parameter in self.resolved.parameters]),
            None,
        )
        self.held = np.zeros(len(self.parameters), bool)
        self._solve_for(self._solvable)

    @property
    def start(self) -> np.ndarray:
        return self.coordinates.to_x(self._values[self.places])

    @property
    def searched(self) -> np.ndarray:
        return ~self.held & ~self.solved

    @property
    def size(self) -> int:
        """The number of data."""
        return sum(map(len, self.times))

    def holding(self, held: np.ndarray) -> "Objective":
        other = copy.copy(self)
        other.held = self.held | held
        other._solve_for(self.solved & ~held)
        return other

    def with_sigmas_as_given(self) -> "Objective":
        other = copy.copy(self)
        other._solve_for(np.zeros_like(self.solved))
        return other

    def with_data(self, observed: Sequence[np.ndarray]) -> "Objective":
        other = copy.copy(self)
        other._scoring = self._scoring._replace(
            observed=tuple(padded_data(np.array(o, float)) for o in observed)
        )
        return other

    def with_coordinates(self, coordinates: Coordinates) -> "Objective":
        other = copy.copy(self)
        other.coordinates = coordinates
        return other

    def _solve_for(self, solved: np.ndarray) -> None:
        self.solved = solved
        self._solved_streams = np.nonzero(self.scale_of[solved])[1]
        bounds = np.full((2, len(self.times)), np.nan)
        bounds[:, self._solved_streams] = (
            self.coordinates.least[solved],
            self.coordinates.most[solved],
        )
        self._scoring = self._scoring._replace(sigma_bounds=bounds)

    def all_values(self, fitted: np.ndarray) -> np.ndarray:
        """The vector of fixed and fitted values."""
        values = self._values.copy()
        values[self.places] = fitted
        return values

    def _evaluate(self, fitted: np.ndarray, curves: bool, with_gradient: bool) -> Any:
        self.counter.count()
        answer = programs.evaluate(
            self.resolved.plan,
            self.operator_moves,
            self.grid.schedule if curves else self.grid.data_only,
            self._scoring,
            self.all_values(fitted),
            np.bool_(with_gradient),
        )
        return answer.unpacked()

    def __call__(self, x: np.ndarray) -> Point:
        """The value and the gradient, by backpropagation through the solver."""
        fitted = self.coordinates.to_values(x)
        (value, _, prediction), slopes = self._evaluate(fitted, curves=False, with_gradient=True)
        gradient = slopes[self.places] * self.coordinates.slope(x)
        gradient[~self.searched] = 0.0
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return Point(x, np.inf, np.zeros_like(x), prediction)
        fitted[self.solved] = prediction.scales[self._solved_streams]
        x = np.where(self.solved, self.coordinates.to_x(fitted), x)
        return Point(x, float(value), gradient, prediction)

    def outputs(self, fitted: np.ndarray, curves: bool = False) -> programs.Outputs:
        """A forward solve at these fitted values. Without `curves`, only the data's are read."""
        return self._evaluate(fitted, curves, with_gradient=False)[0]

    def values_at(self, xs: np.ndarray) -> np.ndarray:
        """The value at each row, solved as one batch; infinite where the solve fails."""
        rows = np.array([self.all_values(self.coordinates.to_values(x)) for x in xs])
        self.counter.count(len(rows))
        predictions = predict_together(self.resolved.plan, self.grid.data_only, rows)
        values = np.asarray(programs.score_rows(self._scoring, predictions, rows))
        return np.where(np.isfinite(values), values, np.inf)

    def at_data(self, expected: Sequence[Any]) -> list[np.ndarray]:
        """The part of each stream's expected values that belongs to its data."""
        return [m[..., : len(times)] for m, times in zip(expected, self.times, strict=True)]
