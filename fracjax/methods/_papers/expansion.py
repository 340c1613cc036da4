"""What the spectral methods share: solving the assembled equations and judging the answer."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from fracjax._numerics import newton
from fracjax._numerics.newton import Root
from fracjax._operators.response import gauss_rule
from fracjax.methods._base import Method, Outcome, Problem, Settings
from fracjax.methods._papers import accuracy, roots
from fracjax.methods._papers.accuracy import frozen
from fracjax.methods._papers.assembly import Piece, Report, Scheme, System, edges_of, march
from fracjax.methods._papers.roots import Equations


class Expansion(NamedTuple):
    """A solution, in the terms of `Pieces`."""

    edges: Array
    coefficients: Array


def solve_pieces(
    system: System, find: Callable[[Equations, Array], Root], guess: Array | None = None
) -> tuple[Array, Report]:
    """March with `find` for each piece's root, and give the roots their derivatives."""
    size = system.problem.y0.size

    def solve(piece: Piece, start: Array) -> tuple[Array, Report]:
        equations = piece.equations
        root = newton.implicit(equations.whole, start, lambda x: find(equations, x))
        return root.x, Report.blank(size)._replace(status=root.status, steps=root.steps)

    if guess is None:
        guess = jnp.zeros((system.pieces.count, system.pieces.degree + 1, size))
    return march(system, guess, solve)


def _correct(piece: Piece, guess: Array) -> tuple[Array, Report]:
    better = roots.one_step(piece.equations, guess)
    # The gain is the given solution's, which a long step could carry to where nothing grows.
    peak, gain = piece.inspect(guess)
    return better, Report.blank(len(peak))._replace(peak=peak, gain=gain)


class SpectralMethod(Method):
    """A method given by its `Scheme`.

    Its error is estimated by one Newton step from its answer, on the scheme of twice the size.
    """

    default_rtol: ClassVar[float | None] = accuracy.DEFAULT_RTOL
    #: Whether D y is expanded, and not y.
    _integral: ClassVar[bool] = False

    @abc.abstractmethod
    def _scheme(self, refinement: int) -> Scheme:
        """The scheme, with its resolution multiplied by `refinement`."""

    def _edges(self, problem: Problem) -> Array:
        return edges_of(problem)

    def _find(self, equations: Equations, guess: Array) -> Root:
        return roots.follow(equations, guess, warm=False)

    def _solve(self, system: System) -> tuple[Array, Report]:
        return solve_pieces(system, self._find)

    def _estimate(
        self, system: System, coefficients: Array, ys: Array, settings: Settings
    ) -> Array:
        problem, pieces = system.problem, system.pieces
        finer = System(problem, frozen(self._scheme(2)), pieces.edges, self._integral)
        added = finer.pieces.degree - pieces.degree
        better, check = march(finer, jnp.pad(coefficients, ((0, 0), (0, added), (0, 0))), _correct)

        piece, _ = pieces.locate(problem.ts)
        limits = pieces.offset(piece, jnp.asarray(min(4 / (pieces.degree + 1) ** 2, 0.25)))
        waits = problem.ts - pieces.edges[piece]
        early = accuracy.early_error(
            problem, waits, limits, lambda ts: system.residuals(coefficients, ts)
        )
        finer_ys, peak = finer.states(better, problem.ts), check.peak.max(axis=0)
        # Polynomials in x approach x^a as degree^(−2a); in the integral form, twice as fast.
        lag = pieces.widths[0] / (pieces.degree + 1) ** 2
        roughness = accuracy.starting_power(problem.operator, lag) / pieces.power
        order = (4 if self._integral else 2) * roughness
        estimate = accuracy.estimate_error(ys, finer_ys, early, peak, settings, order)
        # Growth that outruns the nodes is damped at both resolutions, which may then agree.
        return jnp.where(jnp.all(check.gain <= 1), estimate, jnp.inf)

    def run(self, problem: Problem, settings: Settings) -> Outcome:
        edges = self._edges(problem)
        system = System(problem, self._scheme(1), edges, self._integral)
        coefficients, report = self._solve(system)
        ys = system.states(coefficients, problem.ts)
        estimate = self._estimate(frozen(system), frozen(coefficients), frozen(ys), settings)

        failed = report.status != 0
        t_reached = jnp.where(failed.any(), edges[jnp.argmax(failed)], edges[-1])
        stats = {"newton_steps": report.steps.sum()}
        outcome = Outcome(ys, report.status.max(), t_reached, stats, Expansion(edges, coefficients))
        return accuracy.judged(problem, settings, outcome, estimate)

    def evaluate(self, problem: Problem, settings: Settings, data: Any, ts: Array) -> Array:
        system = System(problem, self._scheme(1), data.edges, self._integral)
        return system.states(data.coefficients, ts)

    def residual(self, problem: Problem, settings: Settings, data: Any, ts: Array) -> Array:
        scheme = self._scheme(1)
        if not self._integral:  # the true derivative, whichever rule the solve used
            scheme = scheme._replace(rule=gauss_rule(scheme.basis.degree + 64))
        return System(problem, scheme, data.edges, self._integral).residuals(data.coefficients, ts)
