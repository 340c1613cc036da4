"""The one assembly behind the spectral methods: a basis, a rule and an operator.

The span is cut into pieces at the breaks. An equation looks only backwards in time, so the
pieces are solved in turn, each as one nonlinear system with the earlier ones as its memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.arrays import precision
from fracjax._operators.pieces import Affine, Pieces
from fracjax._operators.response import Response, Rule
from fracjax.bases import Jacobi
from fracjax.methods._base import Problem
from fracjax.methods._papers.accuracy import in_chunks, inside, largest_gain, reach, span_of
from fracjax.methods._papers.roots import Equations


class Scheme(NamedTuple):
    """The equations on one piece: derivative_tests · D y(derivative_nodes) = tests · f(nodes)."""

    basis: Jacobi
    rule: Rule
    nodes: Array
    #: None collocates.
    tests: Array | None = None
    derivative_nodes: Array | None = None
    derivative_tests: Array | None = None


def edges_of(problem: Problem, fractions: Any = ()) -> Array:
    """The ends of the span, with the breaks and cuts at these fractions of it, in order.

    Repeated cuts, and those outside the span, go to the end.
    """
    start, end, cuts = problem.t0, problem.ts.max(), problem.breaks
    if len(fractions):
        own = start + (end - start) * fractions
        # A cut that only rounding parts from a break yields to it, as f changes at the break.
        close = 16 * precision().eps * (abs(start) + abs(end))
        unused = (fractions >= 1) | (abs(own[:, None] - cuts) <= close).any(axis=1)
        cuts = jnp.append(jnp.where(unused, end, own), cuts)
    cuts = jnp.sort(cuts)
    before = jnp.maximum(jnp.append(start, cuts)[:-1], start)
    rounding = 8 * precision().eps * abs(cuts)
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

        span, fractional = span_of(problem), basis.power is not None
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

    def states(self, coefficients: Array, ts: Array) -> Array:
        def some(ts: Array) -> Array:
            piece, x = self.pieces.locate(ts)
            ys = self.state(coefficients, piece, x).at(coefficients[piece])
            return jnp.where((ts > self.problem.t0)[:, None], ys, self.problem.y0)

        return in_chunks(some, ts)

    def residuals(self, coefficients: Array, ts: Array) -> Array:
        def some(ts: Array) -> Array:
            piece, x = self.pieces.locate(ts)
            own = coefficients[piece]
            ys = self.state(coefficients, piece, x).at(own)
            rates = jax.vmap(self.problem.f)(self.times(piece, x), ys)
            return self.derivative(coefficients, piece, x).at(own) - rates

        return in_chunks(some, ts)


def _tested(tests: Array | None, values: Array) -> Array:
    return values if tests is None else jnp.tensordot(tests, values, 1)


class Piece:
    """The equations of one piece, in its flattened coefficients, given the earlier pieces."""

    def __init__(self, system: System, earlier: Array, index: Array):
        problem, scheme = system.problem, system.scheme
        self.system, self.index, self.shape = system, index, earlier.shape[1:]
        self.jump = None if system.integral else problem.operator.jump()

        # A jump is decided by f just after the start of the piece and just before it.
        x, where = scheme.nodes, jnp.full(len(scheme.nodes), index)
        if self.jump is not None:
            x = jnp.append(x, jnp.array([0.0, 1.0]))
            where = jnp.append(where, jnp.stack([index, jnp.maximum(index - 1, 0)]))
        ts, state = system.times(where, x), system.state(earlier, where, x)
        self.rate_before = jnp.zeros(())
        if self.jump is not None:
            if system.pieces.count > 1:
                last = Affine(state.matrix[-1:], state.constant[-1:]).at(earlier[where[-1]])[0]
                self.rate_before = jnp.where(index > 0, problem.f(ts[-1], last), 0)
            ts, state = ts[:-1], Affine(state.matrix[:-1], state.constant[:-1])
        self.ts, self.state = ts, state

        x = scheme.nodes if scheme.derivative_nodes is None else scheme.derivative_nodes
        tests = scheme.tests if scheme.derivative_tests is None else scheme.derivative_tests
        derivative = system.derivative(earlier, jnp.full(len(x), index), x)
        self.derivative = Affine(*(_tested(tests, part) for part in derivative))

    @property
    def equations(self) -> Equations:
        return Equations(self._residual, self._size, self._starting_gain)

    def _residual(self, unknowns: Array, factor: Any) -> Array:
        own, scheme = unknowns.reshape(self.shape), self.system.scheme
        rates = factor * jax.vmap(self.system.problem.f)(self.ts, self.state.at(own))
        rows = self.derivative.at(own) - _tested(scheme.tests, rates[: len(scheme.nodes)])
        if self.system.integral:
            return rows.ravel()
        if self.jump is None:
            return jnp.append(own[0], rows)
        return jnp.append(own[0] - self.jump * (rates[-1] - factor * self.rate_before), rows)

    def _size(self, unknowns: Array) -> Array:
        held = abs(self.state.constant).max(axis=0) / abs(self.state.matrix[:, 0]).max(axis=0)
        return jnp.tile(held + abs(unknowns.reshape(self.shape)).max(axis=0), self.shape[0])

    def _starting_gain(self) -> Array:
        problem, ends = self.system.problem, np.array([0, len(self.system.scheme.nodes) - 1])
        whole = reach(problem.operator, self.system.pieces.widths[self.index][None])
        return largest_gain(problem.f, self.ts[ends], self.state.constant[ends], whole)

    def inspect(self, unknowns: Array) -> tuple[Array, Array]:
        """Each component's peak, and a gain above 1 if some mode outgrows the nodes."""
        problem, pieces, nodes = self.system.problem, self.system.pieces, self.system.scheme.nodes
        ys = self.state.at(unknowns.reshape(self.shape))
        some = slice(0, len(nodes), max(len(nodes) // 12, 1))
        x, peak = nodes[some], abs(ys).max(axis=0)
        spacing = np.pi * jnp.sqrt(x * (1 - x)) / self.shape[0]
        lags = pieces.offset(self.index, x + spacing / 2) - pieces.offset(self.index, x)
        gain = largest_gain(
            problem.f, self.ts[some], ys[some], reach(problem.operator, lags), peak > 0
        )
        return peak, gain


class Report(NamedTuple):
    """How the solve of a piece went."""

    status: Array
    steps: Array
    #: See `Piece.inspect`.
    peak: Array
    gain: Array

    @classmethod
    def blank(cls, size: int) -> "Report":
        return cls(jnp.zeros((), int), jnp.zeros((), int), jnp.zeros(size), jnp.zeros(()))


def march(
    system: System, guess: Array, solve: Callable[[Piece, Array], tuple[Array, Report]]
) -> tuple[Array, Report]:
    """The coefficients and a report for each piece. Pieces after a failure are left at zero."""
    pieces, blank = system.pieces, jnp.zeros_like(guess)

    def advance(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Report]:
        coefficients, sound = carry
        own, report = jax.lax.cond(
            sound & (pieces.edges[index + 1] > pieces.edges[index]),
            lambda: solve(Piece(system, coefficients, index), guess[index].ravel()),
            lambda: (blank[0].ravel(), Report.blank(guess.shape[-1])),
        )
        coefficients = coefficients.at[index].set(own.reshape(guess.shape[1:]))
        return (coefficients, sound & (report.status == 0)), report

    start = blank, jnp.asarray(True)
    if pieces.count == 1:
        (coefficients, _), report = advance(start, jnp.zeros((), int))
        return coefficients, jax.tree.map(lambda part: part[None], report)
    (coefficients, _), report = jax.lax.scan(advance, start, jnp.arange(pieces.count))
    return coefficients, report
