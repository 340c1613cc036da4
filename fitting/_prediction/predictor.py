"""From parameter values to states and to what each stream of data is expected to show."""

import datetime
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import fracjax
from fitting._base.clock import origin, to_clock, to_dates
from fitting._studies.checks import build_method
from fitting._studies.data import Observation, StudyError
from fitting._studies.plan import Plan, RegionPlan, RightHandSide, with_formulas
from fitting._studies.study import Study

_OPERATORS = {
    "caputo": fracjax.Caputo,
    "atangana_baleanu": fracjax.AtanganaBaleanu,
    "caputo_fabrizio": fracjax.CaputoFabrizio,
    "prabhakar": fracjax.Prabhakar,
    "distributed_order": fracjax.DistributedOrder,
    "multi_term": fracjax.MultiTerm,
}
_NO_WEEKDAY = 7


class Readout(NamedTuple):
    """A stream's values as weighted sums over the solver's outputs, one row for each."""

    outputs: Any
    weights: Any
    weekdays: Any


class Schedule(NamedTuple):
    """Where to read the solution. Only the shapes of these arrays are compiled in."""

    times: Any
    #: For each time, 1 + the stream whose delay is taken off it, or 0.
    delayed_by: Any
    streams: tuple[Readout, ...]
    states: Any


class Prediction(NamedTuple):
    """What a study gives for one set of values. After a failure its numbers are NaN.

    Attributes:
        states: Of shape (regions, state times, states); one region if the study has none.
        expected: For each stream, the expected value at each of its times.
        scales: For each stream, its sigma or its overdispersion.
        status: The `fracjax.Status` code of the first region that failed, or 0.
        t_reached: How far that region got.
    """

    states: Any
    expected: tuple[Any, ...]
    scales: Any
    status: Any
    t_reached: Any


class SolveArguments(NamedTuple):
    """The arguments of `fracjax.solve` for one region, less the times and `f`."""

    y0: Array
    operator: fracjax.Operator
    args: Array
    breaks: Array


def windows(study: Study, observation: Observation, times: np.ndarray) -> np.ndarray:
    """When the reporting interval begins that ends at each of these clock times."""
    data = observation.data
    if data.interval is not None:
        return times - data.interval
    known = to_clock(study.start, data.times)
    if data.times.dtype.kind == "M":
        months = data.times.astype("datetime64[M]")
        if ((data.times + 1).astype("datetime64[M]") != months).all():
            days = to_dates(study.start, np.round(times))
            return to_clock(study.start, days.astype("datetime64[M]")) - 1
    lengths = np.diff(known, prepend=origin(study.start))
    return times - lengths[np.minimum(np.searchsorted(known, times), len(known) - 1)]


def schedule(
    study: Study,
    plan: Plan,
    times: Sequence[Any] | None = None,
    state_times: Any = (),
    smooth: Sequence[np.ndarray] | None = None,
) -> Schedule:
    """Where to read the solution for these times, then for `smooth` with no day-of-week effect."""
    start = study.start
    times = (
        [observation.data.times for observation in study.observations] if times is None else times
    )
    state_times = np.atleast_1d(to_clock(start, state_times))
    wanted, parts = [state_times], []
    for index, (observation, given) in enumerate(zip(study.observations, times, strict=True)):
        ends = np.atleast_1d(to_clock(start, given))
        weekdays = np.full(len(ends), _NO_WEEKDAY)
        if isinstance(start, datetime.date):
            weekdays = (start.weekday() + np.ceil(ends).astype(int)) % 7
        if smooth is not None:
            ends = np.concatenate([ends, smooth[index]])
            weekdays = np.concatenate([weekdays, np.full(len(smooth[index]), _NO_WEEKDAY)])
        points, weights = _terms(study, observation, ends)
        wanted.append(points)
        parts.append((weights, weekdays))
    if any(not np.isfinite(at).all() for at in wanted) or (state_times < origin(start)).any():
        raise StudyError(f"Times must be finite, and not before the start, {start}.")
    # Streams share the outputs that they have in common, unless a delay moves them.
    owners = [0] + [(k + 1) * (stream.delay is not None) for k, stream in enumerate(plan.streams)]
    keys = np.concatenate(
        [
            owner + 1j * np.maximum(at, origin(start)).ravel()
            for owner, at in zip(owners, wanted, strict=True)
        ]
    )
    outputs, places = np.unique(keys, return_inverse=True)
    states, *rows = np.split(places, np.cumsum([at.size for at in wanted])[:-1])
    readouts = tuple(
        Readout(row.reshape(weights.shape), weights, weekdays)
        for row, (weights, weekdays) in zip(rows, parts, strict=True)
    )
    return Schedule(outputs.imag.copy(), outputs.real.astype(int), readouts, states)


def _terms(study: Study, observation: Observation, ends: np.ndarray) -> tuple[np.ndarray, ...]:
    """The times and weights whose sum gives the stream's value at each of `ends`."""
    points, weights = ends[:, None], np.ones(1)
    if observation.incidence is not None:
        points = np.stack([ends, windows(study, observation, ends)], axis=1)
        weights = np.array([1.0, -1.0])
    if isinstance(observation.delay, list | tuple | np.ndarray):
        chances = np.asarray(observation.delay, dtype=float)
        lags = np.flatnonzero(chances)
        weights = np.outer(weights, chances[lags] / chances.sum()).ravel()
        points = (points[:, :, None] - lags).reshape(len(ends), len(weights))
    return points, np.broadcast_to(weights, points.shape).copy()


def _take(extended: Any, refs: Sequence[int]) -> Any:
    return extended[np.array(refs, dtype=int) % len(extended)]


def solve_arguments(plan: Plan, region: RegionPlan, extended: Array) -> SolveArguments:
    """A region's equation, given the values `with_formulas`. Its `f` is `region.rhs`."""
    numbers: dict[str, Any] = {name: _take(extended, refs) for name, refs in region.operator}
    for name, value in numbers.items():
        if name not in ("orders", "coefficients", "weight") and len(value) == 1:
            numbers[name] = value[0]
    if (weight := plan.weight) is not None:
        inputs = dict(zip(sorted(weight.names - {"order"}), numbers["weight"], strict=True))
        numbers["weight"] = lambda order: weight(inputs | {"order": order})
    time_scale = numbers.pop("time_scale", None)
    operator: fracjax.Operator = _OPERATORS[plan.operator](**numbers)
    if time_scale is not None:
        operator = fracjax.TimeScaled(operator, time_scale)
    y0 = _take(extended, region.initial)
    if integrals := len(region.rhs.integrands):
        operator = fracjax.Blockwise([operator, fracjax.Caputo(1.0)], [len(y0), integrals])
        y0 = jnp.concatenate([y0, jnp.zeros(integrals)])
    breaks = jnp.concatenate(
        [_take(extended, region.breaks), jnp.array(region.rhs.model.breaks, dtype=float)]
    )
    return SolveArguments(y0, operator, _take(extended, region.numbers), breaks)


def solve_region(
    plan: Plan, rhs: RightHandSide, ts: Array, problem: SolveArguments, solver: Any = fracjax.solve
) -> tuple[Array, ...]:
    """A region's states, its status and the time that it reached."""
    solution = solver(
        rhs,
        problem.y0,
        ts,
        problem.operator,
        problem.args,
        t0=plan.origin,
        breaks=problem.breaks if problem.breaks.size else None,
        method=build_method(plan.method, dict(plan.method_options)),
        rtol=plan.rtol,
        throw=False,
    )
    return solution.ys, jnp.asarray(solution.status), jnp.asarray(solution.t_reached)


def _solve_regions(plan: Plan, ts: Array, problems: Sequence[SolveArguments]) -> list[Any]:
    """Solve every region. Those of one form go through one loop, so the solver compiles once."""
    groups: dict[Any, list[int]] = {}
    for index, (region, problem) in enumerate(zip(plan.regions, problems, strict=True)):
        leaves, form = jax.tree.flatten(problem)
        groups.setdefault((region.rhs, form, *map(jnp.shape, leaves)), []).append(index)
    solved: list[Any] = [None] * len(problems)
    for (rhs, *_), members in groups.items():
        solve = functools.partial(solve_region, plan, rhs, ts)
        if len(members) == 1:
            solved[members[0]] = solve(problems[members[0]])
            continue
        stacked = jax.tree.map(lambda *xs: jnp.stack(xs), *(problems[k] for k in members))
        answers = jax.lax.map(solve, stacked)
        for row, index in enumerate(members):
            solved[index] = tuple(answer[row] for answer in answers)
    return solved


def _output_times(plan: Plan, schedule: Schedule, extended: Array) -> Array:
    if all(stream.delay is None for stream in plan.streams):
        return schedule.times
    delays = [0.0 if s.delay is None else extended[s.delay] for s in plan.streams]
    ts = schedule.times - jnp.array([0.0, *delays])[schedule.delayed_by]
    return jnp.where(ts > plan.origin, ts, plan.origin)


@functools.partial(jax.jit, static_argnums=(0, 3))
def predict(
    plan: Plan, schedule: Schedule, values: Array, operator_moves: bool = True
) -> Prediction:
    """Solve a plan with this vector of values, and read the solution as scheduled.

    Derivatives in the operator need a finer mesh; without `operator_moves` they are left out.
    """
    extended = with_formulas(plan.formulas, values)
    problems = [solve_arguments(plan, region, extended) for region in plan.regions]
    if not operator_moves:
        fixed = jax.lax.stop_gradient(extended)
        problems = [
            problem._replace(operator=solve_arguments(plan, region, fixed).operator)
            for problem, region in zip(problems, plan.regions, strict=True)
        ]
    solved = _solve_regions(plan, _output_times(plan, schedule, extended), problems)
    return read_prediction(plan, schedule, values, solved)


def read_prediction(plan: Plan, schedule: Schedule, values: Array, solved: Any) -> Prediction:
    """The prediction, given what `solve_region` returned for each region."""
    extended = with_formulas(plan.formulas, values)
    ts = _output_times(plan, schedule, extended)
    ys, statuses, reached = zip(*solved, strict=True)
    count = len(plan.regions[0].initial)
    expected = []
    for stream, readout in zip(plan.streams, schedule.streams, strict=True):
        y, region = ys[stream.region], plan.regions[stream.region]
        if isinstance(stream.source, int):
            series = y[:, count + stream.source]
        else:
            level = stream.source(region.rhs.scope(ts, y, _take(extended, region.numbers)))
            series = jnp.broadcast_to(level, ts.shape)
        mean = extended[stream.reporting] * jnp.sum(readout.weights * series[readout.outputs], 1)
        if stream.weekday:
            factors = _take(extended, stream.weekday)
            mean *= jnp.append(factors / factors.mean(), 1.0)[readout.weekdays]
        expected.append(mean)
    worst = jnp.argmax(jnp.stack(statuses) != 0)
    return Prediction(
        jnp.stack([y[schedule.states, :count] for y in ys]),
        tuple(expected),
        _take(extended, [stream.scale for stream in plan.streams]),
        jnp.stack(statuses)[worst],
        jnp.stack(reached)[worst],
    )


def predict_many(plan: Plan, schedule: Schedule, rows: np.ndarray) -> Prediction:
    """`predict` for each row of values, stacked as NumPy arrays."""
    schedule = jax.device_put(schedule)
    predictions = [predict(plan, schedule, row) for row in rows]
    return jax.tree.map(lambda *parts: np.stack([np.asarray(p) for p in parts]), *predictions)
