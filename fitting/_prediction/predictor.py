"""From parameter values to states and to what each stream of data is expected to show."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import fracjax
from fitting._prediction.schedule import Readout, Schedule
from fitting._studies.checks import build_method
from fitting._studies.plan import (
    Plan,
    RegionPlan,
    RightHandSide,
    StreamPlan,
    library,
    with_formulas,
)
from fracjax.runtime import quick_jit

T = TypeVar("T")

_OPERATORS = {
    "caputo": fracjax.Caputo,
    "atangana_baleanu": fracjax.AtanganaBaleanu,
    "caputo_fabrizio": fracjax.CaputoFabrizio,
    "prabhakar": fracjax.Prabhakar,
    "distributed_order": fracjax.DistributedOrder,
    "multi_term": fracjax.MultiTerm,
    "variable_order": fracjax.VariableOrder,
}


class Prediction(NamedTuple):
    """What a study gives for one set of values. After a failure its numbers are NaN.

    Attributes:
        states: Of shape (regions, state times, states); one region if the study has none.
        expected: For each stream, the expected value at each of its times.
        scales: For each stream, its sigma or its overdispersion.
        status: The `fracjax.Status` code of the first region that failed, or 0.
        t_reached: How far that region got.
        outflows: The rates of the dwell flows, by region and state time; None without any.
    """

    states: Any
    expected: tuple[Any, ...]
    scales: Any
    status: Any
    t_reached: Any
    outflows: Any = None


class SolveArguments(NamedTuple):
    """The arguments of `fracjax.solve` for one region, less the times and `f`."""

    y0: Array
    operator: fracjax.Operator
    args: Array
    breaks: Array
    #: None unless the start is fitted.
    t0: Array | None = None


def _take(extended: Any, refs: Sequence[int]) -> Any:
    return extended[np.array(refs, dtype=int) % len(extended)]


def solve_arguments(plan: Plan, region: RegionPlan, extended: Array) -> SolveArguments:
    """A region's equation, given the values `with_formulas`. Its `f` is `region.rhs`."""
    args = _take(extended, region.numbers)
    states = region.rhs.initial_state(_take(extended, region.initial), args)
    y0 = jnp.pad(states, (0, len(region.rhs.integrands)))
    operator = _operator(plan, region, extended)
    breaks = jnp.concatenate(
        [_take(extended, region.breaks), jnp.array(region.rhs.breaks, dtype=float)]
    )
    t0 = None if plan.start is None else extended[plan.start]
    return SolveArguments(y0, operator, args, breaks, t0)


def _operator(plan: Plan, region: RegionPlan, extended: Array) -> fracjax.Operator:
    if region.rhs.model.dwells:
        return fracjax.Caputo(1.0)
    numbers: dict[str, Any] = {name: _take(extended, refs) for name, refs in region.operator}
    for name, value in numbers.items():
        if name in ("orders", "coefficients", "weight"):
            continue
        if len(value) == 1:
            numbers[name] = value[0]
        elif region.kin:
            numbers[name] = value[np.array([*range(len(value)), *region.kin])]
    if (weight := plan.weight) is not None:
        inputs = dict(zip(sorted(weight.names - {"order"}), numbers["weight"], strict=True))
        numbers["weight"] = lambda order: weight(inputs | {"order": order})
    time_scale, dimension = numbers.pop("time_scale", None), numbers.pop("dimension", None)
    numbers |= {"highest": 1} if plan.low_terms else {}
    operator: fracjax.Operator = _OPERATORS[plan.operator](**numbers)
    if time_scale is not None:
        operator = fracjax.TimeScaled(operator, time_scale)
    if region.rhs.integrands and not region.kin:
        sizes = [len(region.initial), len(region.rhs.integrands)]
        operator = fracjax.Blockwise([operator, fracjax.Caputo(1.0)], sizes)
    if dimension is not None:
        # A flow's total counts what it moves, so the dimension weighs that too.
        operator = fracjax.FractalFractional(operator, dimension)
    return operator


def solver_options(plan: Plan) -> dict[str, Any]:
    """The keywords of `fracjax.solve` that a study's [model] sets."""
    options = {"method": build_method(plan.method, dict(plan.method_options)), "rtol": plan.rtol}
    return options if plan.max_steps is None else options | {"max_steps": plan.max_steps}


def call_solver(
    solver: Callable[..., T], plan: Plan, rhs: RightHandSide, ts: Any, problem: SolveArguments
) -> T:
    """`fracjax.solve`, or a batched form of it."""
    return solver(
        rhs,
        problem.y0,
        ts,
        fracjax.Caputo(1.0) if plan.ordinary or rhs.model.dwells else problem.operator,
        problem.args,
        t0=plan.origin if problem.t0 is None else problem.t0,
        breaks=problem.breaks if problem.breaks.size else None,
        throw=False,
        **solver_options(plan),
        **rhs.extras(),
    )


def read_solution(solution: fracjax.Solution, ys: Any = None) -> tuple[Array, ...]:
    """A region's states and then its outflows, its status and the time that it reached."""
    ys = solution.ys if ys is None else ys
    if solution.outflows is not None:
        ys = jnp.concatenate([ys, solution.outflows], axis=-1)
    return ys, jnp.asarray(solution.status), jnp.asarray(solution.t_reached)


def solve_region(
    plan: Plan, rhs: RightHandSide, ts: Array, problem: SolveArguments
) -> tuple[Array, ...]:
    solution = call_solver(fracjax.solve, plan, rhs, ts, problem)
    if problem.t0 is None:
        return read_solution(solution)
    # An output held at the start does not move with it, and the slope there may be infinite.
    return read_solution(solution, jnp.where((ts > problem.t0)[:, None], solution.ys, problem.y0))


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


def output_times(plan: Plan, schedule: Schedule, extended: Any) -> Any:
    """When the solution is read, once the delays are taken off."""
    if not plan.times_move:
        return schedule.times
    xp, start = library(extended), plan.start_at(extended)
    delays = [0.0 if s.delay is None else extended[s.delay] for s in plan.streams]
    ts = schedule.times - xp.array([0.0, *delays])[schedule.delayed_by]
    return xp.where(ts > start, ts, start if xp is np else jax.lax.stop_gradient(start))


def term_weights(stream: StreamPlan, readout: Readout, extended: Any) -> Any:
    """A readout's weights, with the reporting fraction and the weekdays' factors."""
    weights = extended[stream.reporting] * readout.weights
    if not stream.weekday:
        return weights
    factors = _take(extended, stream.weekday)
    return weights * library(extended).append(factors / factors.mean(), 1.0)[readout.weekdays]


@quick_jit(0, 3, optimise=True)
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
    solved = _solve_regions(plan, output_times(plan, schedule, extended), problems)
    return read_prediction(plan, schedule, values, solved)


def read_prediction(plan: Plan, schedule: Schedule, values: Array, solved: Any) -> Prediction:
    """The prediction, given what `solve_region` returned for each region."""
    extended = with_formulas(plan.formulas, values)
    ts = output_times(plan, schedule, extended)
    ys, statuses, reached = zip(*solved, strict=True)
    count = len(plan.regions[0].initial)
    expected = []
    for stream, readout in zip(plan.streams, schedule.streams, strict=True):
        y, region = ys[stream.region], plan.regions[stream.region]
        if stream.delayed is None:
            signal = region.rhs.signal(stream.source, ts, y, _take(extended, region.numbers))
        else:
            signal = y[:, stream.delayed - len(region.rhs.delayed)]
        series = jnp.broadcast_to(signal, ts.shape)
        weights = term_weights(stream, readout, extended)
        expected.append(jnp.sum(weights * series[readout.outputs], 1))
    outflows = None
    if (dwelling := plan.regions[0].rhs.model.dwelling) is not None:
        firsts = (count + len(region.rhs.integrands) for region in plan.regions)
        own = (y[schedule.states, first:] for y, first in zip(ys, firsts, strict=True))
        outflows = jnp.stack([y[:, : len(dwelling.sources)] for y in own])
    worst = jnp.argmax(jnp.stack(statuses) != 0)
    return Prediction(
        jnp.stack([y[schedule.states, :count] for y in ys]),
        tuple(expected),
        _take(extended, [stream.scale for stream in plan.streams]),
        jnp.stack(statuses)[worst],
        jnp.stack(reached)[worst],
        outflows,
    )
