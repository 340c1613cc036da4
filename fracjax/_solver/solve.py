"""`solve`: one fractional initial value problem."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._jax.compatibility import without_explicit_axes
from fracjax._jax.placement import host, is_free_to_move
from fracjax._jax.settings import own_settings
from fracjax._jax.single_kernel import whole_or_else
from fracjax._jax.stored import stored_jit
from fracjax._jax.tracing import under_jit, under_trace
from fracjax._numerics.arrays import is_traced
from fracjax._numerics.status import SolveError, Status
from fracjax._operators.symbols import Caputo, Operator, Ordinary
from fracjax._solver.dwelling import dwelling_of
from fracjax._solver.events import Event
from fracjax._solver.options import DEFAULT_MAX_STEPS, is_default
from fracjax._solver.peaks import Watch
from fracjax._solver.request import Call, Request, check_call
from fracjax._solver.solution import Solution, TracedProblem
from fracjax._solver.state import StateLayout
from fracjax.methods._base import Method, Outcome, Problem
from fracjax.methods._radau.method import Radau, run_radau


@own_settings()
def run_method(method: Method, problem: Problem, run: Callable[[Problem], Outcome]) -> Outcome:
    """A method's outcome, with no plausible number left past a failure."""
    if not problem.ts.size:
        nothing = jnp.zeros((0, problem.y0.size)), jnp.int32(Status.SUCCESS), problem.t0
        return Outcome(
            *nothing, {}, None, (problem.ts,) * len(problem.events.kinds if problem.events else ())
        )
    outcome = run(problem)
    valid = problem.is_valid(classical=not isinstance(method, Radau))
    status = jnp.where(valid, outcome.status, int(Status.INVALID_INPUT)).astype(jnp.int32)
    t_reached = jnp.where(valid, outcome.t_reached, problem.t0)
    beyond = (status != int(Status.SUCCESS)) & (~valid | (problem.ts > t_reached))
    # Rows that are NaN already are left alone, since they carry NaN into their derivatives too.
    ys = jnp.where(beyond[:, None] & ~jnp.isnan(outcome.ys), jnp.nan, outcome.ys)
    return outcome._replace(ys=ys, status=status, t_reached=jax.lax.stop_gradient(t_reached))


def without_rough_answers(outcome: Outcome) -> Outcome:
    """NaN for what missed its tolerance: under a trace, the stand-in for raising."""
    rough = outcome.status == int(Status.TOLERANCE_NOT_MET)

    def blank(ys: Array) -> Array:
        return jnp.where(rough.reshape(rough.shape + (1,) * (ys.ndim - rough.ndim)), jnp.nan, ys)

    return outcome._replace(ys=jax.tree.map(blank, outcome.ys))


def as_given(outcome: Outcome, layout: StateLayout) -> Outcome:
    """With its flat rows in the form of the user's state."""
    outflows = layout.stays.leaving(outcome.ys) if layout.stays else None
    return outcome._replace(ys=layout.unflatten(outcome.ys), outflows=outflows)


def _run(request: Request, run: Callable[..., Outcome] | None = None) -> tuple[Array, Outcome]:
    traced = TracedProblem.of(request.unpack(), request.structure)
    run = run or type(traced.method).run
    outcome = run_method(
        traced.method, traced.problem, lambda problem: run(traced.method, problem, traced.settings)
    )
    return traced.problem.ts, as_given(outcome, traced.layout)


_solve = stored_jit()(_run)


@stored_jit()
def _solve_untraced(request: Request) -> tuple[Array, Outcome]:
    """`_solve` by the default method, for a call that no transformation will reach."""
    values_only = functools.partial(_run, run=functools.partial(run_radau, differentiable=False))
    return whole_or_else(values_only, _run, request)


def _solve_on_host(request: Request) -> tuple[Array, Outcome]:
    """`_solve` under a derivative, whose passes run wherever their inputs lie."""
    return jax.device_put(_solve(jax.device_put(request, host())), jax.local_devices()[0])


def _without_idle_modes(call: Call) -> Call:
    """Under `jit` a known order of 1 cannot change, so the program need not hold any memory."""
    operator = call.inputs.operator
    if not under_jit() or type(operator) is not Caputo or is_traced(operator):
        return call
    if np.all(np.asarray(operator.order) == 1) and is_default(call.inputs.method):
        return call._replace(inputs=call.inputs._replace(operator=Ordinary()))
    return call


def _program_for(call: Call) -> Callable:
    inputs = call.inputs
    # A single kernel cannot sort.
    plain = call.settings.in_order and inputs.breaks.size <= 1 and inputs.ts.size > 0
    plain &= is_default(inputs.method)
    if under_trace() and is_free_to_move() and not under_jit():
        return _solve_on_host
    return _solve_untraced if plain and not under_trace() and jax.device_count() == 1 else _solve


def _with_peaks(watch: Watch, outcome: Outcome) -> tuple[Outcome, Any]:
    """The outcome at the caller's times, and the peaks with their times."""
    if is_traced(outcome):
        raise TypeError("`peaks` cannot be found under `jit`, `vmap` or a derivative.")
    ys, outflows = jax.device_get((outcome.ys, outcome.outflows))
    rows = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(ys)])[None]
    layout = watch.call.layout
    wide = np.pad(rows, ((0, 0), (0, 0), (0, layout.width - layout.size)))
    found = tuple(layout.unflatten(x[0]) for x in watch.peaks(wide, rows[:, watch.places]))
    ys, outflows = jax.device_put(jax.tree.map(lambda x: x[watch.places], (ys, outflows)))
    return outcome._replace(ys=ys, outflows=outflows), found


def call_with_request(compiled: Callable, call: Call) -> tuple[Request, Any]:
    """Call with whole numbers in `args` as floats, or fixed if `f` counts or indexes with them."""
    request = Request.pack(call)
    try:
        return request, compiled(request)
    except (TypeError, IndexError):
        fixed = Request.pack(call.with_whole_numbers_fixed())
        if fixed.structure == request.structure:
            raise
    return fixed, compiled(fixed)


def solve(
    f: Callable[..., Any],
    y0: Any,
    ts: Any,
    operator: Operator,
    args: Any = None,
    *,
    t0: Any = 0.0,
    method: Method | None = None,
    rtol: float | None = None,
    atol: Any = None,
    breaks: Any = None,
    dy0: Any = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    throw: bool = True,
    events: Sequence[Event] = (),
    delays: Any = None,
    history: Any = None,
    d2y0: Any = None,
    d3y0: Any = None,
    peaks: bool = False,
) -> Solution:
    """Solve D y = f(t, y, args) from y(t0) = y0, where D is the operator.

    The solve is compiled on the first call, and new values of the numbers reuse that. It composes
    with `jit`, `vmap` and derivatives of any order, in `y0`, `ts`, `args`, `t0`, `breaks`, the
    initial derivatives, the lags, and the numbers of the operator and of the events.

    Args:
        f: The right-hand side, written with `jax.numpy`. It returns something like `y`.
        y0: The initial state: a number, a list, an array or any pytree, real or complex.
        ts: The output times, in any order, none before `t0`.
        operator: The derivative, such as `Caputo(0.9)`.
        args: Any pytree, passed on to `f`.
        t0: The initial time, at which memory starts.
        method: One from `fracjax.methods`; `Radau()` by default.
        rtol: The relative tolerance: by default 1e-8 in 64-bit and 1e-4 in 32-bit.
        atol: An error that is small enough whatever the state: one number, or one per component.
            By default it is `rtol` times a small share of each component's peak.
        breaks: Times at which to end a step. The default method finds the jumps of `f` by itself.
            An output at a jump has the value just before it.
        dy0: The initial slope of components whose order is above 1; 0 by default.
        max_steps: The most steps to try. An unused allowance costs nothing.
        throw: Whether a failure raises. Under a trace it never does: see `Solution.status`.
        events: Impulses and stops, as a list of `Event`.
        delays: A list of constant lags, or a function of `args` that gives one. Then `f` is
            f(t, y, args, past), where past[k] is y(t − delays[k]).
        history: y before `t0`, as a function history(t, args) or a constant; `y0` by default.
        d2y0: The initial second derivative of components whose order is above 2; 0 by default.
        d3y0: The third, above order 3.
        peaks: Whether to find `Solution.peak` and `Solution.peak_time` too. They cannot be traced.

    Raises:
        SolveError: If the solve fails, `throw` is true and no trace is under way.
    """
    call = check_call(
        f,
        y0,
        ts,
        operator,
        args,
        t0=t0,
        method=method,
        rtol=rtol,
        atol=atol,
        breaks=breaks,
        dy0=dy0,
        max_steps=max_steps,
        events=events,
        delays=delays,
        history=history,
        d2y0=d2y0,
        d3y0=d3y0,
    )
    call = _without_idle_modes(call)
    watch = Watch.of(call) if peaks else None
    solved = call if watch is None else watch.call
    request, (times, outcome) = call_with_request(
        without_explicit_axes(_program_for(solved)), solved
    )
    found = None
    if watch is not None:
        (outcome, found), times = _with_peaks(watch, outcome), jnp.asarray(call.inputs.ts)
        request = Request.pack(call)
    status = outcome.status
    if throw and is_traced(outcome.ys):
        outcome = outcome if method is None else without_rough_answers(outcome)
    elif throw and (code := int(np.asarray(status))):
        if dwelling := dwelling_of(f):
            dwelling.check(np.nextafter(float(outcome.t_reached), np.inf), args)
        raise SolveError(Status(code), float(outcome.t_reached))
    source: Request | TracedProblem | None = request if times.size else None
    if times.size and request.structure.f.holds_tracer:
        source = TracedProblem.of(request.unpack(), request.structure)
    return Solution(
        times,
        outcome.ys,
        outcome.t_reached,
        outcome.stats,
        status,
        source,
        outcome.data,
        outcome.event_times,
        outcome.outflows,
        found,
    )
