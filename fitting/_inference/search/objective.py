"""Minus the log-posterior of a study, for a batch of places at once."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from fitting._base.clock import origin, to_clock
from fitting._inference.order_one import is_ordinary
from fitting._inference.search import programs, switches
from fitting._inference.search.coordinates import Coordinates
from fitting._inference.search.sparsity import Sparsity
from fitting._inference.search.transmission import basic_numbers
from fitting._prediction.blocks import in_blocks
from fitting._prediction.grid import Grid, padded_data
from fitting._prediction.likelihood import families, prior_table
from fitting._prediction.persistence import gaps_of
from fitting._prediction.schedule import Schedule
from fitting._studies.resolution import resolve
from fitting._studies.study import Study
from fracjax import Status, runtime

_DEFAULT_RTOL = 1e-8
# In x, for the slopes of R0, which is exact to rounding.
_R0_STEP = 1e-7
# A steeper slope would overflow a step, so it counts as a failure, as one that is not finite does.
_STEEPEST = 1e100
# Differences take a solve for each parameter at each step, and a search takes some five steps for
# each parameter. From this many searches × parameters², that costs more than compiling tangents.
# The refits for intervals are worth a few searches, however few the starts.
_TANGENTS_PAY, _LEAST_SEARCHES = 4000, 4


class Problems(NamedTuple):
    """What each member of a batch minimises.

    Attributes:
        held: Which parameters stay where they are.
        observed: The data, all streams in turn.
        tilt: A slope in x that is added to the objective, as moving a prior would add.
        target: For each of `Points.derived`, a value that it is drawn towards.
        weight: How strongly: the precision that a measurement of it would have, or 0.
    """

    held: np.ndarray
    observed: np.ndarray
    tilt: np.ndarray
    target: np.ndarray
    weight: np.ndarray

    def misses(self, derived: np.ndarray) -> np.ndarray:
        return np.where(self.weight > 0, derived - self.target, 0.0)

    def added(self, x: np.ndarray, derived: np.ndarray) -> np.ndarray:
        """What the tilt and the penalty add to the objective."""
        return np.sum(self.tilt * x, 1) + np.sum(self.weight * self.misses(derived) ** 2, 1) / 2


class Points(NamedTuple):
    """Places in the coordinates. Where the solve fails, `value` is infinite.

    Attributes:
        value: What the member minimises, of which `gradient` is the gradient.
        plain: The same without tilt or penalty: minus the log-posterior.
        predicted: The expected value of each datum given those before it, then each stream's scale.
        derived: The logarithm of each region's R0. Empty unless the objective `derives`.
    """

    x: np.ndarray
    value: np.ndarray
    plain: np.ndarray
    gradient: np.ndarray
    predicted: np.ndarray
    derived: np.ndarray


class Visited(NamedTuple):
    """Every point at which a search has fitted the study's own data."""

    values: np.ndarray
    plain: np.ndarray
    derived: np.ndarray


class Objective:
    """What a fit minimises. Its variants share the compiled programs and the record of solves.

    Attributes:
        plan: The study's, as it is solved.
        parameters: The fitted parameters, in the order of x.
        solvable: Which are scales that are set to their best value, in place of being searched for.
        dates: Which are times, or move a switch day for day.
        rough: In which the objective can have corners.
        scale_of: For each of them (rows), the stream (columns) whose scale it is, if its errors
            are independent. Other scales move the expected values, as any parameter does.
        by_tangents: In which Jacobians are from forward mode, and not from differences.
        accuracy: The relative noise in a prediction.
        derives: Whether points carry derived quantities, so that these can be profiled.
        operator_moves: Whether the program differentiates the operator. Passing True lets a study
            with a fixed operator share the program of one that fits it.
    """

    def __init__(self, study: Study, operator_moves: bool = False):
        self.study, self.resolved = study, resolve(study)
        self.places = self.resolved.fitted
        self._values, plan = self.resolved.values, self.resolved.plan
        self._read_parameters()
        self.names = [parameter.name for parameter in self.parameters]
        self.times = [to_clock(study.start, o.data.times) for o in study.observations]
        self.span = float(max(times[-1] for times in self.times) - origin(study.start)) or 1.0
        index = self.places.tolist().index
        ratios = [
            x._replace(above=index(x.above), below=index(x.below)) for x in self.resolved.ratios
        ]
        self.coordinates = Coordinates.of(self.parameters, self.dates, self.span, ratios)
        self.grid = Grid(study, plan, self.times)
        self.operator_moves = operator_moves or self.resolved.operator_moves
        adaptive = study.method in (None, "radau")
        self.accuracy = max(study.rtol or _DEFAULT_RTOL, 1e-10) if adaptive else _DEFAULT_RTOL
        self.derives = study.options.intervals in ("auto", "profile")
        self.scale_of = self.places[:, None] == np.array([s.scale for s in plan.streams])
        self.scale_of &= [stream.persistence is None for stream in plan.streams]
        self.solvable = self.scale_of.any(axis=1) & np.array(
            [not p.prior for p in self.parameters], bool
        )
        self._overdispersed = bool((self.scale_of[self.solvable] & (families(study) > 1)).any())
        self.observed = np.concatenate([o.data.values for o in study.observations]).astype(float)
        self.size = len(self.observed)
        #: For each stream, where its data lie among all.
        self.slices = [
            slice(end - len(times), end)
            for times, end in zip(self.times, np.cumsum(list(map(len, self.times))), strict=True)
        ]
        self._padding = np.concatenate([padded_data(np.arange(self.size)[s]) for s in self.slices])
        scoring = programs.Scoring(
            tuple(np.arange(len(padded_data(times))) < len(times) for times in self.times),
            tuple(padded_data(gaps_of(each.data)) for each in study.observations),
            families(study),
            prior_table([parameter.prior for parameter in self.resolved.parameters]),
        )
        self._scoring = jax.device_put(scoring)
        self._visited: list[Visited] = []
        self._own_data = True
        self._solves: list[int] = []
        in_operator = plan.sources(ref for region in plan.regions for ref in region.operator_refs)
        ordinary = plan.operator == "caputo" and not self.operator_moves
        ordinary &= is_ordinary(study, self.resolved)
        self.by_tangents = ~np.isin(self.places, list(in_operator)) & ~self.scale_of.any(axis=1)
        searches = max(study.options.starts, _LEAST_SEARCHES)
        self.by_tangents[[place for ratio in ratios for place in ratio[:2]]] = False
        self.sparsity = Sparsity.of(self.resolved)
        colours = np.unique(self.sparsity.colours[self.by_tangents]).size
        self.by_tangents &= searches * colours**2 >= _TANGENTS_PAY
        self.plan = plan = plan._replace(ordinary=ordinary)
        # A search so large is sure to meet a solve of many steps, and would then compile twice.
        self._plans = [plan] if self.by_tangents.any() else programs.plans_to_try(plan)

    def _read_parameters(self) -> None:
        plan, values = self.resolved.plan, self._values
        switched = {p for s in switches.switches(plan) for p in switches.places_in(plan, s)}
        self.parameters, dates = [], []
        for place in self.places:
            parameter = self.resolved.parameters[place]
            moved = switches.moved_times(plan, values, place) if place in switched else []
            if any(sign > 0 and np.isclose(time, parameter.value) for time, sign in moved):
                parameter = parameter._replace(kind="time")
            self.parameters.append(parameter)
            dates.append(parameter.kind == "time" or bool(moved))
        self.dates = np.array(dates, bool)
        switched |= {stream.delay for stream in plan.streams if stream.delay is not None}
        self.rough = self.dates | np.isin(self.places, list(switched))
        self.rough |= any(map(switches.has_python_rates, plan.regions))

    @property
    def start(self) -> np.ndarray:
        return self.coordinates.to_x(self._values[self.places])

    @property
    def solves(self) -> int:
        return sum(self._solves)

    @property
    def entry_regions(self) -> np.ndarray:
        """The region of each entry of `Points.predicted`, and then of `Points.derived`."""
        streams = [stream.region for stream in self.plan.streams]
        data = np.repeat(streams, list(map(len, self.times)))
        return np.concatenate([data, streams, np.arange(self.derives * len(self.plan.regions))])

    def with_coordinates(self, coordinates: Coordinates) -> "Objective":
        other = copy.copy(self)
        other.coordinates = coordinates
        return other

    def with_values(self, values: np.ndarray) -> "Objective":
        """A variant that starts from all these values, and so holds the random effects at them."""
        other = copy.copy(self)
        other._values, other._visited, other.derives = values, [], False
        return other

    def for_other_data(self) -> "Objective":
        """A variant whose points say nothing of the study's own likelihood."""
        other = copy.copy(self)
        other.derives = other._own_data = False
        return other

    def problems(self, count: int) -> Problems:
        """Members that each fit the study as it stands."""
        plan, shape = self.resolved.plan, (count, len(self.parameters))
        derived = (count, self.derives * len(plan.regions))
        observed = np.tile(self.observed, (count, 1))
        return Problems(
            np.zeros(shape, bool), observed, np.zeros(shape), np.zeros(derived), np.zeros(derived)
        )

    def all_values(self, fitted: np.ndarray) -> np.ndarray:
        """The vector of fixed and fitted values; or a row of them for each row."""
        values = np.tile(self._values, (*fitted.shape[:-1], 1))
        values[..., self.places] = self.coordinates.within_ratios(fitted)
        return values

    def _run(
        self,
        fitted: np.ndarray,
        problems: Problems,
        solved: Any,
        schedule: Schedule,
        bar: Any,
    ) -> tuple[programs.Outputs, np.ndarray]:
        count, streams = len(fitted), len(self.times)
        self._solves.append(count)
        bounds = np.full((count, 2, streams), np.nan)
        for index, stream in zip(*np.nonzero(self.scale_of & self.solvable[:, None]), strict=True):
            ends = self.coordinates.least[index], self.coordinates.most[index]
            bounds[solved[:, index], :, stream] = ends
        values, observed = self.all_values(fitted), problems.observed[:, self._padding]
        # Until the program has been compiled, a second thread would compile it again.
        workers = runtime.cores() if len(self._solves) > 1 else 1
        inputs = programs.Inputs(values, observed, bounds, np.full(count, bar))
        fixed = self.operator_moves, self._overdispersed, schedule, self._scoring
        while True:
            program = functools.partial(programs.evaluate, self._plans[0], *fixed)
            outputs, slopes = in_blocks(program, inputs, workers)
            if len(self._plans) == 1 or Status.MAX_STEPS not in outputs.prediction.status:
                return outputs, slopes
            del self._plans[0]

    def __call__(self, x: np.ndarray, problems: Problems, bar: Any = np.inf) -> Points:
        """The value at each row and, where that is below `bar`, its gradient by backpropagation."""
        fitted, solved = self.coordinates.to_values(x), self.solvable & ~problems.held
        # What the program does not add to the value can only raise it, but for the tilt.
        bar = bar - np.sum(problems.tilt * x, axis=1)
        outputs, slopes = self._run(fitted, problems, solved, self.grid.data_only, bar)
        sloped = outputs.objective < bar
        scales = outputs.prediction.scales
        fitted = np.where(solved, scales @ self.scale_of.T, fitted)
        x = np.where(solved, self.coordinates.to_x(fitted), x)
        x = np.where(problems.held, x, self.coordinates.returned(x, slopes[:, self.places]))
        slopes = self.coordinates.chained(x, slopes[:, self.places]) + problems.tilt
        derived = self._log_r0(fitted) if self.derives else np.empty((len(x), 0))
        value = outputs.objective + problems.added(x, derived)
        r0_pulls = problems.weight * problems.misses(derived)
        if (rows := np.flatnonzero(r0_pulls.any(axis=1) & np.isfinite(value) & sloped)).size:
            r0_slopes = self._r0_slopes(x[rows], derived[rows])
            pulled = r0_pulls[rows, None]
            slopes[rows] += np.where(pulled != 0, pulled * r0_slopes, 0.0).sum(axis=2)
        slopes[solved] = 0.0
        sound = np.isfinite(value) & (np.abs(slopes) < _STEEPEST).all(axis=1)
        plain = np.where(sound, outputs.objective, np.inf)
        if self._own_data:
            kept = sound & sloped
            self._visited.append(Visited(fitted[kept], plain[kept], derived[kept]))
        predicted = np.hstack([*self.at_data(outputs.ahead[0]), outputs.ahead[1]])
        slopes = np.where(sound[:, None], slopes, 0.0)
        return Points(x.copy(), np.where(sound, value, np.inf), plain, slopes, predicted, derived)

    def tangents(self, x: np.ndarray, observed: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The slopes of `Points.predicted` in these columns of x, by member, column and entry."""
        count, streams = len(x), len(self.times)
        values = self.all_values(self.coordinates.to_values(x))
        inputs = programs.Inputs(
            values,
            observed[:, self._padding],
            np.full((count, 2, streams), np.nan),
            np.zeros(count),
        )
        directions = np.eye(values.shape[1])[self.places[columns]]
        fixed = self._plans[0], self.grid.data_only, self._scoring, directions
        found = in_blocks(
            functools.partial(programs.differentiate, *fixed), inputs, runtime.cores(), 4
        )
        kept = np.append(np.diff(self._padding, prepend=-1) > 0, np.ones(streams, bool))
        return found[..., kept] * self.coordinates.slope(x)[:, columns, None]

    def at(self, fitted: np.ndarray) -> Points:
        """The study's own objective at each row of fitted values."""
        return self(self.coordinates.to_x(fitted), self.problems(len(fitted)))

    def _log_r0(self, fitted: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.log(basic_numbers(self.resolved.plan, self.all_values(fitted)))

    def _r0_slopes(self, x: np.ndarray, here: np.ndarray) -> np.ndarray:
        """By member, parameter and region. R0 needs no solve, so differences cost little."""
        steps = np.where(x + _R0_STEP <= self.coordinates.upper, _R0_STEP, -_R0_STEP)
        moves, colours = self.sparsity
        moved = x[:, None] + steps[:, None] * (np.arange(colours.max() + 1)[:, None] == colours)
        there = self._log_r0(self.coordinates.to_values(moved.reshape(-1, x.shape[1])))
        rises = there.reshape(*moved.shape[:2], -1)[:, colours] - here[:, None]
        return np.where(moves, rises, 0) / steps[..., None]

    def outputs(self, fitted: np.ndarray, schedule: Schedule | None = None) -> programs.Outputs:
        """The whole solution for each row of fitted values, with the scales as given."""
        problems = self.problems(len(fitted))
        schedule = schedule or self.grid.schedule
        return self._run(fitted, problems, problems.held, schedule, -np.inf)[0]

    def visited(self) -> Visited:
        """Less those with breaks that have passed each other, which only swaps their names."""
        self._visited[:] = [Visited(*map(np.concatenate, zip(*self._visited, strict=True)))]
        found = self._visited[0]
        in_order = self.in_order(found.values)
        return Visited(*(field[in_order] for field in found))

    def in_order(self, fitted: np.ndarray) -> np.ndarray:
        """Whether each row of fitted values keeps the breaks in their order."""
        values, kept = self.all_values(fitted), np.ones(len(fitted), bool)
        for _, refs in self.resolved.ascending:
            kept &= (np.diff(values[:, [ref for ref in refs if ref >= 0]]) >= 0).all(axis=1)
        return kept

    def at_data(self, expected: Sequence[Any]) -> list[np.ndarray]:
        """The part of each stream's expected values that belongs to its data."""
        return [m[..., : len(times)] for m, times in zip(expected, self.times, strict=True)]
