"""The five spectral methods, each a choice of basis, rule and equations."""

import functools
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from fracjax import bases
from fracjax._numerics.arrays import as_count
from fracjax._numerics.newton import Root
from fracjax._operators.response import Rule, gauss_rule, simpson_rule
from fracjax.methods._base import Problem
from fracjax.methods._papers import roots as _roots
from fracjax.methods._papers.accuracy import frozen
from fracjax.methods._papers.assembly import Report, Scheme, System, edges_of
from fracjax.methods._papers.choices import as_choice, as_flag
from fracjax.methods._papers.expansion import Expansion, SpectralMethod, solve_pieces
from fracjax.methods._papers.roots import Equations
from fracjax.quadrature import gauss_legendre, gauss_radau

_MAX_DEGREE = 128
_MAX_LEVEL = 10
_MAX_PIECES = 24
_MAX_INTERVALS = 8192
#: Each graded piece ends this many times later than the one before.
_GRADING = 3.0
#: The weight of the initial condition in the penalised cost.
_PENALTY = 10.0


def _gauss_for(degree: int, refinement: int) -> Rule:
    return gauss_rule(refinement * (degree + 40))


def _legendre_projection(degree: int) -> tuple[Array, np.ndarray]:
    """Nodes, and the matrix from values there to Legendre coefficients up to `degree`.

    The nodes are squares of Gauss points, since D y has powers of t at the start.
    """
    roots, weights = scipy.special.roots_sh_legendre(2 * degree + 12)
    k = np.arange(degree + 1)[:, None]
    return jnp.asarray(roots**2), (2 * k + 1) * scipy.special.eval_sh_legendre(
        k, roots**2
    ) * 2 * roots * weights


class LegendreTau(SpectralMethod):
    """The Legendre tau method of Bidarian, Saeedi and Balooch Shahryari.

    The solution is a polynomial of the given degree whose residual D y − f is orthogonal to the
    Legendre polynomials of lower degree. The initial condition is the last equation: y(t0⁺) is
    y0, plus the jump under an operator that has one.
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int = 32):
        self.degree = as_count(degree, "degree", 1, _MAX_DEGREE)

    def _scheme(self, refinement: int) -> Scheme:
        degree = refinement * self.degree
        nodes, projection = _legendre_projection(degree)
        tests = jnp.asarray(projection[:-1])
        return Scheme(bases.Legendre(degree), _gauss_for(self.degree, refinement), nodes, tests)


class _WithQuadrature(SpectralMethod):
    """Methods that offer a choice of rule for the memory integral."""

    degree: int = eqx.field(static=True)
    quadrature: str = eqx.field(static=True)
    intervals: int | None = eqx.field(static=True)

    def __init__(
        self,
        degree: int = 32,
        *,
        quadrature: Literal["gauss", "simpson"] = "gauss",
        intervals: int | None = None,
    ):
        self.degree = as_count(degree, "degree", 1, _MAX_DEGREE)
        self.quadrature = as_choice(quadrature, "quadrature", "gauss", "simpson")
        if intervals is not None:
            intervals = as_count(intervals, "intervals", 2, _MAX_INTERVALS)
            if quadrature != "simpson":
                raise ValueError("`intervals` is for Simpson's rule: pass quadrature='simpson'.")
            if intervals % 2:
                raise ValueError(f"`intervals` must be even, got {intervals}.")
        self.intervals = intervals

    def _rule(self, refinement: int) -> Rule:
        if self.quadrature == "gauss":
            return _gauss_for(self.degree, refinement)
        return simpson_rule(refinement * (self.intervals or 4 * self.degree + 64))


class ChebyshevCollocation(_WithQuadrature):
    """Collocation at the roots of a third-kind Chebyshev polynomial, after Ibrahim et al.

    `quadrature` is the rule for the memory integral, "gauss" or "simpson"; Simpson's takes
    `intervals`, by default 4·degree + 64. `solver` is "newton", or "penalty" to minimise the
    squared residuals with the initial condition as a penalty. The paper's residual error
    function is `solution.residual`.
    """

    solver: str = eqx.field(static=True)

    def __init__(
        self,
        degree: int = 32,
        *,
        quadrature: Literal["gauss", "simpson"] = "gauss",
        intervals: int | None = None,
        solver: Literal["newton", "penalty"] = "newton",
    ):
        super().__init__(degree, quadrature=quadrature, intervals=intervals)
        self.solver = as_choice(solver, "solver", "newton", "penalty")

    def _scheme(self, refinement: int) -> Scheme:
        degree = refinement * self.degree
        roots = np.sin(np.pi * np.arange(1, degree + 1) / (2 * degree + 1)) ** 2
        return Scheme(bases.ChebyshevThirdKind(degree), self._rule(refinement), jnp.asarray(roots))

    def _find(self, equations: Equations, guess: Array) -> Root:
        if self.solver == "newton":
            return super()._find(equations, guess)
        penalties = np.repeat([_PENALTY] + [1.0] * self.degree, guess.size // (self.degree + 1))
        search = functools.partial(_roots.by_penalty, penalties=jnp.asarray(penalties))
        return _roots.follow(equations, guess, warm=False, search=search)


class LegendreOperational(_WithQuadrature):
    """The Legendre operational matrix method of Alderremy, Gómez-Aguilar, Aly and Saad.

    The derivative of each Legendre polynomial is expanded in the same polynomials, which gives
    the operational matrix, and the equation is collocated with it at the Gauss points.
    `quadrature` is the rule for the memory integral, "gauss" or "simpson"; Simpson's takes
    `intervals`, by default 4·degree + 64.
    """

    def _scheme(self, refinement: int) -> Scheme:
        degree = refinement * self.degree
        samples, projection = _legendre_projection(degree)
        nodes = scipy.special.roots_sh_legendre(degree)[0]
        at_nodes = scipy.special.eval_sh_legendre(np.arange(degree + 1), nodes[:, None])
        return Scheme(
            bases.Legendre(degree),
            self._rule(refinement),
            jnp.asarray(nodes),
            derivative_nodes=samples,
            derivative_tests=jnp.asarray(at_nodes @ projection),
        )


class JacobiRadau(SpectralMethod):
    """Shifted Jacobi collocation at Gauss-Radau nodes, after Alqahtani and Abdelkawy.

    `alpha` and `beta` are the exponents of the weight (1 − x)^alpha x^beta. With `power`, from 0.1
    to 1, the basis is the fractional Jacobi functions, polynomials in t^power. Solutions are
    series in t^order, so `power=order` restores exponential convergence.

    The paper has one expansion for the whole span. `pieces` cuts the span at 1/3, 1/9, … of its
    length, with an expansion on each piece, for a solution whose start is far faster than the rest.
    """

    degree: int = eqx.field(static=True)
    pieces: int = eqx.field(static=True)
    alpha: Any
    beta: Any
    power: Any

    def __init__(
        self,
        degree: int = 32,
        *,
        alpha: Any = 0.0,
        beta: Any = 0.0,
        power: Any = None,
        pieces: int = 1,
    ):
        self.degree = as_count(degree, "degree", 1, _MAX_DEGREE)
        self.pieces = as_count(pieces, "pieces", 1, _MAX_PIECES)
        basis = bases.Jacobi(degree, alpha, beta, power=power)
        self.alpha, self.beta, self.power = basis.alpha, basis.beta, basis.power

    def _scheme(self, refinement: int) -> Scheme:
        degree = refinement * self.degree
        basis = bases.Jacobi(degree, self.alpha, self.beta, power=self.power)
        # The first Radau node, at the start, carries the initial condition.
        nodes = gauss_radau(degree + 1, self.alpha, self.beta)[0][1:]
        return Scheme(basis, _gauss_for(self.degree, refinement), nodes)

    def _edges(self, problem: Problem) -> Array:
        return edges_of(problem, _GRADING ** -np.arange(1, self.pieces))


class LegendreWavelets(SpectralMethod):
    """The Legendre wavelet method of Khasteh, Refahi Sheikhan and Shariffar.

    D y is expanded in Legendre polynomials up to `degree` on 2^(level − 1) equal cells, y is its
    integral, and the equation is collocated at each cell's Gauss points. With `continuation`,
    each level from 1 up gives Newton's iteration its guess for the next.
    """

    _integral: ClassVar[bool] = True
    level: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    continuation: bool = eqx.field(static=True)

    def __init__(self, level: int = 4, degree: int = 5, *, continuation: bool = True):
        self.level = as_count(level, "level", 1, _MAX_LEVEL)
        self.degree = as_count(degree, "degree", 0, _MAX_DEGREE)
        self.continuation = as_flag(continuation, "continuation")

    def _scheme(self, refinement: int) -> Scheme:
        points = refinement * (self.degree + 1)
        rule = gauss_rule(points + refinement * 24)
        return Scheme(bases.Legendre(points - 1), rule, gauss_legendre(points)[0])

    def _edges(self, problem: Problem, stride: Any = 1) -> Array:
        """The edges of cells `stride` times as wide as the finest, cut again at the breaks."""
        cells = 2 ** (self.level - 1)
        index = jnp.arange(1, cells)
        return edges_of(problem, jnp.where(index % stride == 0, index / cells, 1))

    def _solve(self, system: System) -> tuple[Array, Report]:
        if not self.continuation or self.level == 1:
            return super()._solve(system)
        coefficients, report = self._coarse_to_fine(frozen(system))
        zero = jnp.zeros((), int)
        # The roots are known, and only lack their derivatives.
        return solve_pieces(system, lambda _, x: Root(x, zero, zero), coefficients)[0], report

    def _coarse_to_fine(self, finest: System) -> tuple[Array, Report]:
        count, nodes = finest.pieces.count, finest.scheme.nodes

        def refine(coarse: Expansion, stride: Array) -> tuple[Expansion, Report]:
            edges = self._edges(finest.problem, stride)
            before, now = (
                eqx.tree_at(lambda system: system.pieces.edges, finest, cuts)
                for cuts in (coarse.edges, edges)
            )
            piece, x = before.pieces.locate(now.times(jnp.arange(count)[:, None], nodes).ravel())
            values = before.derivative(coarse.coefficients, piece, x).at(coarse.coefficients[piece])
            guess = now.pieces.fitted(nodes, values.reshape(coarse.coefficients.shape))
            coefficients, report = solve_pieces(now, find, guess)
            return Expansion(edges, coefficients), report

        find = functools.partial(_roots.follow, warm=True)
        blank = jnp.zeros((count, self.degree + 1, finest.problem.y0.size))
        strides = 2 ** jnp.arange(self.level - 1, -1, -1)
        fine, reports = jax.lax.scan(refine, Expansion(finest.pieces.edges, blank), strides)
        return fine.coefficients, jax.tree.map(lambda part: part[-1], reports)
