"""The one assembly behind the spectral methods: a basis, a rule and an operator.

The span is cut into pieces at the breaks. An equation looks only backwards in time, so the
pieces are solved in turn, each as one nonlinear system with the earlier ones as its memory.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._newton import Root
from fracjax._pieces import Affine, Pieces
from fracjax._response import Response, Rule, gauss_rule
from fracjax.bases import Jacobi
from fracjax.methods import _accuracy, _roots
from fracjax.methods._accuracy import frozen, inside, largest_gain
from fracjax.methods._base import Method, Outcome, Problem, Settings

_CHUNK = 256


class Scheme(NamedTuple):
    """The equations on one piece: derivative_tests · D y(derivative_nodes) = tests · f(nodes)."""

    basis: Jacobi
    rule: Rule
    nodes: Array
    #: None collocates.
    tests: Array | None = None
    derivative_nodes: Array | None = None
    derivative_tests: Array | None = None


class Expansion(NamedTuple):
    """A solution, in the terms of `Pieces`."""

    edges: Array
    coefficients: Array


class Report(NamedTuple):
    """How the solve of each piece went."""

    status: Array
    steps: Array
    #: Each component's largest value.
    peak: Array
    #: Above 1 if the solution has a mode that grows too fast for the nodes.
    gain: Array


def edges_of(problem: Problem, cuts: Array) -> Array:
    """The ends of the span with the cuts in order; repeated and outside ones go to the end."""
    start, end = problem.t0, problem.ts.max()
    cuts = jnp.sort(cuts)
    before = jnp.maximum(jnp.append(start, cuts)[:-1], start)
    rounding = 8 * jnp.finfo(float).eps * abs(cuts)
    distinct = (cuts - before > rounding) & (end - cuts > rounding)
    return jnp.concatenate([start[None], jnp.sort(jnp.where(distinct, cuts, end)), end[None]])


class System(eqx.Module):
    """A problem and a scheme, with the state and its derivative in terms of the unknowns.

    If `integral`, the unknown function is D y, and y is its integral. Otherwise it is y − y0, or
    y′ − dy0 in components of order above 1, which leaves a derivative of order below 1 to take.
    """

    problem: Problem
    scheme: Scheme
    pieces: Pieces
    integral: bool = eqx.field(static=True)

    def __init__(self, problem: Problem, scheme: Scheme, edges: Array, integral: bool):
        operator, basis = problem.operator, scheme.basis

        def symbol(s: Array) -> Array:
            if integral:
                return 1 / operator.symbol(s)
            return operator.symbol(s) / jnp.where(operator.takes_slope(), s, 1)

        span, fractional = _accuracy.span_of(problem), basis.power is not None
        response = Response(symbol, span, operator.growth(), deep=fractional)
        power = basis.power if fractional else 1.0
        self.problem, self.scheme, self.integral = problem, scheme, integral
        self.pieces = Pieces(
            edges, basis.degree, basis.alpha, basis.beta, power, scheme.rule, response
        )

    def state(self, coefficients: Array, piece: Array, x: Array) -> Affine:
        pieces, problem = self.pieces, self.problem
        change = (pieces.applied if self.integral else pieces.value)(coefficients, piece, x)
        sloped = problem.operator.takes_slope()
        if not self.integral and (isinstance(sloped, Array) or np.any(sloped)):
            area = pieces.area(coefficients, piece, x)
            change = jax.tree.map(lambda a, b: jnp.where(sloped, a, b), area, change)
        elapsed = pieces.edges[piece] - problem.t0 + pieces.offset(piece, x)
        return Affine(change.matrix, problem.y0 + problem.dy0 * elapsed[:, None] + change.constant)

    def derivative(self, coefficients: Array, piece: Array, x: Array) -> Affine:
        if self.integral:
            return self.pieces.value(coefficients, piece, x)
        matrix, constant = self.pieces.applied(coefficients, piece, x)
        # Where there can be no jump, a singular kernel must not magnify one of rounding size.
        jump = self.problem.operator.jump()
        first = (jnp.arange(matrix.shape[1]) == 0)[:, None]
        return Affine(jnp.where(first & (jump is None or jump == 0), 0, matrix), constant)

    def times(self, piece: Array, x: Array) -> Array:
        start, end = self.pieces.edges[piece], self.pieces.edges[piece + 1]
        return inside(start + self.pieces.offset(piece, x), start, end)

    def reach(self, lag: Array) -> Array:
        """About how far a unit of f moves y in this time."""
        growth = self.pieces.response.growth
        return abs(1 / self.problem.operator.symbol((growth + 1 / lag)[:, None] + 0j))


def _tested(tests: Array | None, values: Array) -> Array:
    return values if tests is None else jnp.tensordot(tests, values, 1)


def _solve_piece(
    system: System,
    earlier: Array,
    piece: Array,
    guess: Array | None,
    search: Callable[..., Root],
) -> tuple[Array, Report]:
    problem, scheme, pieces = system.problem, system.scheme, system.pieces
    shape, count = earlier.shape[1:], len(scheme.nodes)
    jump = None if system.integral else problem.operator.jump()

    # A jump is decided by f just after the start of the piece and just before it.
    x, where = scheme.nodes, jnp.full(count, piece)
    if jump is not None:
        x = jnp.append(x, jnp.array([0.0, 1.0]))
        where = jnp.append(where, jnp.stack([piece, jnp.maximum(piece - 1, 0)]))
    ts, state = system.times(where, x), system.state(earlier, where, x)
    if jump is not None:
        last = Affine(state.matrix[-1:], state.constant[-1:]).at(earlier[where[-1]])[0]
        rate_before = jnp.where(piece > 0, problem.f(ts[-1], last), 0) if pieces.count > 1 else 0
        ts, state = ts[:-1], Affine(state.matrix[:-1], state.constant[:-1])

    x = scheme.nodes if scheme.derivative_nodes is None else scheme.derivative_nodes
    tests = scheme.tests if scheme.derivative_tests is None else scheme.derivative_tests
    derivative = system.derivative(earlier, jnp.full(len(x), piece), x)
    derivative = Affine(*(_tested(tests, part) for part in derivative))

    def equations(unknowns: Array, factor: Array) -> Array:
        own = unknowns.reshape(shape)
        rates = jax.vmap(problem.f)(ts, state.at(own))
        rows = derivative.at(own) - factor * _tested(scheme.tests, rates[:count])
        if system.integral:
            return rows.ravel()
        start = own[0] if jump is None else own[0] - factor * jump * (rates[-1] - rate_before)
        return jnp.append(start, rows)

    def size(unknowns: Array) -> Array:
        held = abs(state.constant).max(axis=0) / abs(state.matrix[:, 0]).max(axis=0)
        return jnp.tile(held + abs(unknowns.reshape(shape)).max(axis=0), shape[0])

    def growth() -> Array:
        ends = np.array([0, count - 1])
        reach = system.reach(pieces.widths[piece][None])
        return largest_gain(problem.f, ts[ends], state.constant[ends], reach)

    start = jnp.zeros(shape) if guess is None else guess
    root = _roots.follow(
        equations, start.ravel(), size, growth, warm=guess is not None, search=search
    )
    own = root.x.reshape(shape)

    def inspect(system: System, ts: Array, ys: Array) -> tuple[Array, Array]:
        some = slice(0, count, max(count // 12, 1))
        x, peak = system.scheme.nodes[some], abs(ys).max(axis=0)
        spacing = np.pi * jnp.sqrt(x * (1 - x)) / shape[0]
        lag = system.pieces.offset(piece, x + spacing / 2) - system.pieces.offset(piece, x)
        return peak, largest_gain(system.problem.f, ts[some], ys[some], system.reach(lag), peak > 0)

    return own, Report(root.status, root.steps, *inspect(*frozen((system, ts, state.at(own)))))


def march(
    system: System, guess: Array | None, search: Callable[..., Root] = _roots.by_newton
) -> tuple[Array, Report]:
    """The coefficients and a report for each piece. Pieces after a failure are left at zero."""
    pieces, size = system.pieces, system.problem.y0.size
    blank = jnp.zeros((pieces.count, pieces.degree + 1, size))
    zero = jnp.zeros((), int)

    def advance(carry: tuple[Array, Array], piece: Array) -> tuple[tuple[Array, Array], Report]:
        coefficients, sound = carry
        start = None if guess is None else guess[piece]
        own, report = jax.lax.cond(
            sound & (pieces.edges[piece + 1] > pieces.edges[piece]),
            lambda: _solve_piece(system, coefficients, piece, start, search),
            lambda: (blank[0], Report(zero, zero, jnp.zeros(size), jnp.zeros(()))),
        )
        return (coefficients.at[piece].set(own), sound & (report.status == 0)), report

    if pieces.count == 1:
        (coefficients, _), report = advance((blank, jnp.asarray(True)), zero)
        return coefficients, jax.tree.map(lambda part: part[None], report)
    (coefficients, _), report = jax.lax.scan(
        advance, (blank, jnp.asarray(True)), jnp.arange(pieces.count)
    )
    return coefficients, report


def in_chunks(function: Callable[[Array], Array], ts: Array) -> Array:
    """Apply a function of many times, with memory that does not grow with their number."""
    if len(ts) <= _CHUNK:
        return function(ts)
    chunks = jnp.pad(ts, (0, -len(ts) % _CHUNK), mode="edge").reshape(-1, _CHUNK)
    values = jax.lax.map(jax.checkpoint(function), chunks)
    return values.reshape(-1, values.shape[-1])[: len(ts)]


def _states(system: System, coefficients: Array, ts: Array) -> Array:
    def states(ts: Array) -> Array:
        piece, x = system.pieces.locate(ts)
        ys = system.state(coefficients, piece, x).at(coefficients[piece])
        return jnp.where((ts > system.problem.t0)[:, None], ys, system.problem.y0)

    return in_chunks(states, ts)


class SpectralMethod(Method):
    """A method given by its `Scheme`. Its error is estimated by solving again at twice the size."""

    default_rtol: ClassVar[float | None] = _accuracy.DEFAULT_RTOL
    #: Whether D y is expanded, and not y.
    _integral: ClassVar[bool] = False

    @abc.abstractmethod
    def _scheme(self, refinement: int) -> Scheme:
        """The scheme, with its resolution multiplied by `refinement`."""

    def _edges(self, problem: Problem) -> Array:
        return edges_of(problem, problem.breaks)

    def _solve(self, system: System) -> tuple[Array, Report]:
        return march(system, None)

    def run(self, problem: Problem, settings: Settings) -> Outcome:
        edges = self._edges(problem)
        system = System(problem, self._scheme(1), edges, self._integral)
        coefficients, report = self._solve(system)
        ys = _states(system, coefficients, problem.ts)

        finer = System(*frozen((problem, self._scheme(2), edges)), self._integral)
        added = finer.pieces.degree - system.pieces.degree
        guess = jnp.pad(frozen(coefficients), ((0, 0), (0, added), (0, 0)))
        better, check = march(finer, guess)
        finer_ys = _states(finer, better, finer.problem.ts)
        estimate = _accuracy.estimate_error(ys, finer_ys, check.peak.max(axis=0), settings)
        # Growth that outruns the nodes is damped at both resolutions, which may then agree.
        trusted = jnp.all((check.status == 0) & (check.gain <= 1))

        failed = report.status != 0
        t_reached = jnp.where(failed.any(), edges[jnp.argmax(failed)], edges[-1])
        stats = {"newton_steps": report.steps.sum()}
        data = Expansion(edges, coefficients)
        outcome = Outcome(ys, report.status.max(), t_reached, stats, data)
        return _accuracy.judged(problem, settings, outcome, jnp.where(trusted, estimate, jnp.inf))

    def evaluate(self, problem: Problem, settings: Settings, data: Any, ts: Array) -> Array:
        system = System(problem, self._scheme(1), data.edges, self._integral)
        return _states(system, data.coefficients, ts)

    def residual(self, problem: Problem, settings: Settings, data: Any, ts: Array) -> Array:
        scheme = self._scheme(1)
        if not self._integral:  # the true derivative, whichever rule the solve used
            scheme = scheme._replace(rule=gauss_rule(scheme.basis.degree + 64))
        system = System(problem, scheme, data.edges, self._integral)

        def residuals(ts: Array) -> Array:
            piece, x = system.pieces.locate(ts)
            own = data.coefficients[piece]
            ys = system.state(data.coefficients, piece, x).at(own)
            rates = jax.vmap(problem.f)(system.times(piece, x), ys)
            return system.derivative(data.coefficients, piece, x).at(own) - rates

        return in_chunks(residuals, ts)
