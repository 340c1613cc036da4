"""Orthogonal bases on [0, 1], evaluated by recurrences, and their operational matrices.

Calling a basis on an array gives the values of its functions on a new last axis. An operational
matrix M of an operator has (operator φ)(t) ≈ M φ(t/span) on [0, span], by orthogonal projection.
So if y = c · φ, the operator's result has the coefficients c M.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics import jacobi
from fracjax._numerics.arrays import as_above, as_count, as_real, is_traced, precision
from fracjax._operators.pieces import Pieces
from fracjax._operators.response import Response, gauss_rule
from fracjax._operators.symbols import Operator, check_classical, has_named_numbers
from fracjax.quadrature import gauss_jacobi

__all__ = ["Basis", "ChebyshevThirdKind", "Jacobi", "Legendre", "LegendreWavelets"]

_LEAST_POWER = 0.1


class Basis(eqx.Module):
    """A finite set of orthogonal functions on [0, 1]."""

    def __call__(self, x: Any) -> Array:
        """The functions' values, with shape (*x.shape, size)."""
        return _values(self, as_real(x, "x"))

    def project(self, function: Callable[[Array], Array]) -> Array:
        """The coefficients of a function, which is called once, on a vector of points."""
        x, weights = self._rule(1)
        return jnp.tensordot(self._projection(x, weights), function(x), 1)

    def integral_matrix(self, operator: Operator, span: Any = 1.0) -> Array:
        """The operational matrix of the operator's integral, whose symbol is 1/Φ.

        An operator with numbers for each component gives one matrix for each, on a first axis.
        """
        return _matrix(self, _as_operator(operator), as_above(span, "span", 0), True)

    @abc.abstractmethod
    def _values(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _rule(self, refinement: int) -> tuple[Array, Array]:
        """A rule for the inner product, graded towards where an operator leaves singularities."""

    @abc.abstractmethod
    def _cell(self) -> tuple["Jacobi", int]:
        """The polynomials on each cell, and the number of cells."""

    def _projection(self, x: Array, weights: Array) -> Array:
        values = self(x).T
        return values * weights / (values**2 @ weights)[:, None]


class Jacobi(Basis):
    """Shifted Jacobi polynomials P_k^(alpha, beta)(2x − 1), for k up to `degree`.

    They are orthogonal under (1 − x)^alpha x^beta. With `power`, from 0.1 to 1, they are the
    fractional Jacobi functions P_k^(alpha, beta)(2x^power − 1), orthogonal in the variable x^power.
    """

    degree: int = eqx.field(static=True)
    alpha: Any
    beta: Any
    power: Any

    def __init__(self, degree: int, alpha: Any = 0.0, beta: Any = 0.0, *, power: Any = None):
        self.degree = as_count(degree, "degree", 0)
        self.alpha = as_above(alpha, "alpha", -1)
        self.beta = as_above(beta, "beta", -1)
        self.power = None if power is None else _as_power(power)

    def derivative_matrix(self, operator: Operator, span: Any = 1.0) -> Array:
        """The operational matrix of the operator's derivative, in Caputo's sense.

        An operator with numbers for each component gives one matrix for each, on a first axis.
        Fractional functions with a power well below the order have derivatives too singular to
        project, and above order 1 none at all; the matrix is then NaN.
        """
        return _matrix(self, _as_operator(operator), as_above(span, "span", 0), False)

    def _at_one(self) -> Array:
        k = jnp.arange(1, self.degree + 1)
        return jnp.cumprod(jnp.append(1.0, (k + self.alpha) / k))

    def _values(self, x: Array) -> Array:
        if self.power is not None:
            x = jnp.where(x == 0, 0, jnp.where(x == 0, 1, x) ** self.power)
        values = jacobi.orthonormal(self.degree, self.alpha, self.beta, jnp.append(x, 1.0))
        return (values[:-1] * (self._at_one() / values[-1])).reshape(*x.shape, self.degree + 1)

    def _rule(self, refinement: int) -> tuple[Array, Array]:
        v, weights = gauss_jacobi(
            refinement * (2 * self.degree + 48), self.alpha, 4 * self.beta + 3
        )
        x = v**4 if self.power is None else v ** (4 / self.power)
        return x, weights * ((1 + v) * (1 + v**2)) ** self.alpha

    def _cell(self) -> tuple["Jacobi", int]:
        return self, 1


class Legendre(Jacobi):
    """Shifted Legendre polynomials P_k(2x − 1), for k up to `degree`."""

    def __init__(self, degree: int):
        super().__init__(degree)


class ChebyshevThirdKind(Jacobi):
    """Shifted Chebyshev polynomials of the third kind, V_k(2x − 1), for k up to `degree`.

    They are orthogonal under √(x / (1 − x)), and equal 1 at x = 1.
    """

    def __init__(self, degree: int):
        super().__init__(degree, -0.5, 0.5)

    def _at_one(self) -> Array:
        return jnp.ones(self.degree + 1)


class LegendreWavelets(Basis):
    """Orthonormal Legendre polynomials up to `degree` on each of 2^(level − 1) equal cells.

    Functions are ordered by cell, then by degree. An edge belongs to the cell before it.
    """

    level: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    def __init__(self, level: int, degree: int):
        self.level = as_count(level, "level", 1, 10)
        self.degree = as_count(degree, "degree", 0)

    def _cell(self) -> tuple[Jacobi, int]:
        return Legendre(self.degree), 2 ** (self.level - 1)

    def _values(self, x: Array) -> Array:
        cells = self._cell()[1]
        cell = jnp.clip(jnp.ceil(x * cells) - 1, 0, cells - 1)
        local = jacobi.orthonormal(self.degree, 0.0, 0.0, x * cells - cell) * cells**0.5
        held = (cell[..., None] == jnp.arange(cells)) & ((x >= 0) & (x <= 1))[..., None]
        return (held[..., None] * local[..., None, :]).reshape(*x.shape, cells * (self.degree + 1))

    def _rule(self, refinement: int) -> tuple[Array, Array]:
        polynomials, cells = self._cell()
        x, weights = polynomials._rule(refinement)
        return ((jnp.arange(cells)[:, None] + x) / cells).ravel(), jnp.tile(weights, cells)


@eqx.filter_jit
def _values(basis: Basis, x: Array) -> Array:
    return basis._values(x)


def _as_operator(value: Any) -> Operator:
    if not isinstance(value, Operator) or has_named_numbers(value):
        raise TypeError(
            f"`operator` must be one such as Caputo(0.9), with no dictionary, got {value!r}."
        )
    check_classical(value, "An operational matrix")
    return value


def _as_power(value: Any) -> Any:
    power = as_above(value, "power", 0)
    holds = (power >= _LEAST_POWER) & (power <= 1)
    if is_traced(power):
        return jnp.where(holds, power, jnp.nan)
    if not holds:
        raise ValueError(f"`power` must be from {_LEAST_POWER} to 1, got {power}.")
    return power


@eqx.filter_jit
def _matrix(basis: Basis, operator: Operator, span: Array, integral: bool) -> Array:
    polynomials, cells = basis._cell()
    degree, fractional = polynomials.degree, polynomials.power is not None
    power = polynomials.power if fractional else 1.0
    sloped = jnp.atleast_1d(False if integral else operator.takes_slope())

    def symbol(s: Array) -> Array:
        return 1 / operator.symbol(s) if integral else operator.symbol(s) / jnp.where(sloped, s, 1)

    response = Response(symbol, span, operator.growth(), deep=True)
    # The first cell and the rest: the functions of later cells are only delayed copies.
    edges = span * np.unique([0, 1 / cells, 1])
    rule = gauss_rule(degree + 64)
    pieces = Pieces(edges, degree, polynomials.alpha, polynomials.beta, power, rule, response)

    # Each function of the first cell, as a piecewise expansion; its index is last.
    nodes = gauss_jacobi(degree + 1, polynomials.alpha, polynomials.beta)[0]
    values = basis(nodes ** (1 / power) / cells)[:, : degree + 1]
    functions = pieces.fitted(nodes, jnp.stack([values, 0 * values][: pieces.count]))
    if not integral:
        functions = functions.at[0, 0].set(0)  # Caputo's derivative drops the initial value

    def projected(refinement: int) -> Array:
        x, weights = basis._rule(refinement)
        piece, local = pieces.locate(span * x)

        def image(function: Array) -> Array:
            return pieces.applied(function, piece, local).at(function[piece])

        images = jax.vmap(image, in_axes=2)(functions[..., None])
        return jnp.einsum("kn,jnd->djk", basis._projection(x, weights), images)

    matrices = _with_delays(projected(1), cells)
    if fractional and not integral:
        gap = abs(matrices - projected(2)).max(axis=(1, 2))
        sound = ~sloped & (gap <= precision().eps ** 0.4 * abs(matrices).max(axis=(1, 2)))
        matrices = matrices * jnp.where(sound, 1, np.nan)[:, None, None]
    elif not integral:  # above order 1, an ordinary derivative comes first
        slopes = jax.jvp(basis, (nodes,), (jnp.ones_like(nodes),))[1] / span
        ordinary = jnp.linalg.solve(values, slopes).T
        matrices = jnp.where(sloped[:, None, None], ordinary @ matrices, matrices)
    matrices = jnp.where(jnp.all(operator.is_classical()), matrices, jnp.nan)
    return matrices[0] if len(matrices) == 1 else matrices


def _with_delays(rows: Array, cells: int) -> Array:
    """The block triangular matrices whose rows for the first cell are given."""
    count, height, size = rows.shape
    columns = np.arange(size) - height * np.arange(cells)[:, None]
    blocks = jnp.where(columns >= 0, rows[..., columns], 0)
    return blocks.swapaxes(1, 2).reshape(count, size, size)
