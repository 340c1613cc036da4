"""Piecewise expansions in Jacobi polynomials, and what an operator makes of them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics import jacobi
from fracjax._numerics.arrays import precision
from fracjax._operators.response import Response, Rule, memory_weights


class Affine(NamedTuple):
    """Values at some points, as a function of the coefficients of the piece that holds them."""

    #: Shape (points, degree + 1, components or 1).
    matrix: Array
    #: Shape (points, components): what the earlier pieces contribute.
    constant: Array

    def at(self, coefficients: Array) -> Array:
        """Apply to one piece's coefficients, or to one set for each point."""
        if coefficients.ndim == 3:
            return jnp.sum(self.matrix * coefficients, axis=1) + self.constant
        if self.matrix.shape[-1] == 1:
            return self.matrix[..., 0] @ coefficients + self.constant
        return jnp.einsum("nkd,kd->nd", self.matrix, coefficients) + self.constant


class Pieces(eqx.Module):
    """Functions that are polynomials in x = ((t − start) / width)^power between `edges`.

    Coefficients have shape (pieces, degree + 1, components). On each piece the first is the jump
    at its start, and the others multiply p_k(x) − p_k(0). Pieces of no width come last.
    A point is given by the index of its piece and its x.
    """

    edges: Array
    degree: int = eqx.field(static=True)
    alpha: Any
    beta: Any
    power: Any
    rule: Rule
    response: Response

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @property
    def widths(self) -> Array:
        """Empty pieces get a width that is safe to compute with."""
        widths = jnp.diff(self.edges)
        return jnp.where(widths > 0, widths, self.response.span)

    def locate(self, ts: Array) -> tuple[Array, Array]:
        """The piece and x of each time. An edge belongs to the earlier piece, and x > 0."""
        piece = jnp.searchsorted(self.edges[1:-1], ts, method="compare_all")
        piece = jnp.minimum(piece, jnp.maximum(jnp.sum(jnp.diff(self.edges) > 0) - 1, 0))
        fraction = (ts - self.edges[piece]) / self.widths[piece]
        return piece, jnp.where(fraction > 0, fraction, precision().eps) ** self.power

    def offset(self, piece: Array, x: Array) -> Array:
        """The time since the start of the piece."""
        stretched = jnp.where(x > 0, jnp.where(x > 0, x, 1) ** (1 / self.power), 0)
        return self.widths[piece] * stretched

    def shapes(self, x: Array) -> Array:
        """What each coefficient multiplies."""
        values = jacobi.orthonormal(self.degree, self.alpha, self.beta, jnp.append(x, 0.0))
        return (values[:-1] - values[-1]).at[:, 0].set(1).reshape(*x.shape, -1)

    def slopes(self, x: Array) -> Array:
        return jax.jvp(self.shapes, (x,), (jnp.ones_like(x),))[1]

    def fitted(self, x: Array, values: Array) -> Array:
        """The coefficients that give these values at the same degree + 1 points of each piece."""
        shapes = self.shapes(jnp.append(x, 1.0))
        own = jnp.linalg.solve(shapes[:-1], values)
        return own.at[1:, 0].add(-(shapes[-1] @ own)[:-1])

    def _levels(self, coefficients: Array) -> Array:
        """The value just before each piece."""
        if self.count == 1:
            return jnp.zeros_like(coefficients[:, 0])
        return _sums_before(self.shapes(jnp.ones(())) @ coefficients)

    def value(self, coefficients: Array, piece: Array, x: Array) -> Affine:
        """The function itself."""
        return Affine(self.shapes(x)[..., None], self._levels(coefficients)[piece])

    def area(self, coefficients: Array, piece: Array, x: Array) -> Affine:
        """Its ordinary integral from the first edge."""
        # The mean of a polynomial in x, over time from the start, is again one.
        nodes = jnp.asarray((1 + np.polynomial.chebyshev.chebpts1(self.degree + 1)) / 2)
        weights = self.rule.weights * jnp.exp(self.rule.log_nodes * (1 / self.power - 1))
        shapes = self.shapes(nodes[:, None] * self.rule.samples)
        means = jnp.linalg.solve(shapes[:, -1], weights @ shapes[:, :-1] / weights.sum())
        means = self.shapes(jnp.append(x, 1.0)) @ means
        levels = self._levels(coefficients)
        earlier = _sums_before(self.widths[:, None] * (levels + means[-1] @ coefficients))
        offset = self.offset(piece, x)[:, None]
        return Affine((offset * means[:-1])[..., None], earlier[piece] + offset * levels[piece])

    def applied(self, coefficients: Array, piece: Array, x: Array) -> Affine:
        """The operator of `response`, applied to it; x > 0."""
        offset = self.offset(piece, x)
        weights = memory_weights(self.response, self.rule, self.power, offset)
        slopes = x[:, None, None] * self.slopes(x[:, None] * self.rule.samples)
        matrix = jnp.einsum("nmk,nmd->nkd", slopes, weights)
        matrix = matrix.at[:, 0].set(self.response.step(offset))
        if self.count == 1:
            return Affine(matrix, jnp.zeros((len(x), coefficients.shape[-1])))
        return Affine(matrix, _history(self, coefficients, piece, offset))


def _sums_before(terms: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(terms[:1]), jnp.cumsum(terms[:-1], axis=0)])


@jax.checkpoint
def _history(pieces: Pieces, coefficients: Array, piece: Array, offset: Array) -> Array:
    """What the finished pieces contribute to the operator at each point."""
    finished = jnp.arange(pieces.count - 1) < piece[:, None]
    gap = pieces.edges[piece, None] - pieces.edges[1:-1] + offset[:, None]
    gap = jnp.where(finished, gap, 0)
    length = jnp.broadcast_to(pieces.widths[:-1], gap.shape)
    weights = memory_weights(pieces.response, pieces.rule, pieces.power, length, gap)
    slopes = pieces.slopes(pieces.rule.samples) @ coefficients[:-1]
    terms = jnp.sum(weights * slopes, axis=-2)
    terms += pieces.response.step(gap + length) * coefficients[:-1, 0]
    return jnp.sum(jnp.where(finished[..., None], terms, 0), axis=1)
