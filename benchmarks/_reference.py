"""Answers for the benchmarks that share no code and no method with fracjax.

Product integration: f is a polynomial on each cell, and the whole history is integrated against
the kernel (t − s)^(a − 1)/Γ(a) at every step. Cells halve towards t = 0, where y is singular.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import fft, linalg, special
from scipy.interpolate import BarycentricInterpolator

from benchmarks._problems import BETA_RANGE, Problem, with_beta

_HALVINGS = 40
_MAX_ITERATIONS = 200


def _gauss(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, w = special.roots_sh_legendre(16)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * x).ravel(), (widths * w).ravel()


class _Cell:
    """Radau nodes on [0, 1], and the rules that integrate the polynomial through them."""

    def __init__(self, count: int, orders: np.ndarray):
        self.nodes = np.append((special.roots_jacobi(count - 1, 1, 0)[0] + 1) / 2, 1.0)
        self.orders = orders
        self._basis = BarycentricInterpolator(self.nodes, np.eye(count))
        self.far = self._rule(np.array([0.0, 1.0]))
        # Seen from the next cell, the kernel is nearly singular at this cell's end.
        self.near = self._rule(np.append(1 - 0.5 ** np.arange(9), 1.0))
        own = {order: self._own(order) for order in set(orders)}
        self.own = np.stack([own[order] for order in orders])

    def _rule(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, w = _gauss(edges)
        return x, w[:, None] * self._basis(x)

    def _own(self, order: float) -> np.ndarray:
        """The fractional integral of each basis polynomial, from 0 to each node."""
        x, w = special.roots_jacobi(len(self.nodes), order - 1, 0)
        integrals = w @ self._basis(self.nodes[:, None] * (x + 1) / 2)
        return (self.nodes[:, None] / 2) ** order * integrals / special.gamma(order)

    def memory(self, ts: np.ndarray, points: np.ndarray, masses: np.ndarray) -> np.ndarray:
        total = np.empty((len(ts), len(self.orders)))
        for order in set(self.orders):
            these = self.orders == order
            kernel = (ts[:, None] - points) ** (order - 1) / special.gamma(order)
            total[:, these] = kernel @ masses[:, these]
        return total


def _stages(
    problem: Problem, ts: np.ndarray, known: np.ndarray, weights: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Y and F = f(Y), where Y = known + weights F: by Newton if stiff, else by substitution."""
    ys = np.broadcast_to(guess, known.shape)
    for _ in range(_MAX_ITERATIONS):
        rates = np.transpose(problem.rates(ts, ys.T, problem.parameters, np))
        change = known + np.einsum("dij,jd->id", weights, rates) - ys
        if problem.jacobian is not None:
            slopes = [problem.jacobian(y, problem.parameters) for y in ys]
            coupling = np.einsum("dij,jde->idje", weights, slopes).reshape(ys.size, -1)
            change = linalg.solve(np.eye(ys.size) - coupling, change.ravel()).reshape(ys.shape)
        if np.all(abs(change) <= 1e-14 * abs(ys).max(axis=0)):
            return ys, rates
        ys = ys + change
    raise RuntimeError(f"The reference for {problem.title!r} did not converge at t = {ts[0]}.")


@functools.cache
def reference(problem: Problem, nodes: int = 14) -> np.ndarray:
    """The solution at the output times, which must be evenly spaced from 0."""
    cell = _Cell(nodes, problem.orders)
    edges = np.concatenate([[0], problem.ts[0] * 0.5 ** np.arange(_HALVINGS, 0, -1), problem.ts])
    points, masses = np.empty(0), np.empty((0, problem.y0.size))
    near = far = (points, masses)
    rows = [problem.y0]
    for start, width in zip(edges[:-1], np.diff(edges), strict=True):
        ts = start + width * cell.nodes
        known = problem.y0 + ts[:, None] * problem.slope
        known += cell.memory(ts, points, masses) + cell.memory(ts, *near)
        weights = width ** problem.orders[:, None, None] * cell.own
        ys, rates = _stages(problem, ts, known, weights, rows[-1])
        rows.append(ys[-1])
        points, masses = np.append(points, far[0]), np.concatenate([masses, far[1]])
        near, far = ((start + width * x, width * w @ rates) for x, w in (cell.near, cell.far))
    return np.array(rows[-len(problem.ts) :])


@functools.cache
def over_beta(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """A SEQIR problem's solutions as a function of β, in which they are analytic."""
    betas = np.polynomial.chebyshev.chebpts2(7) * np.ptp(BETA_RANGE) / 2 + np.mean(BETA_RANGE)
    return BarycentricInterpolator(betas, [reference(with_beta(problem, b)) for b in betas])


def diffused(problem: Problem) -> np.ndarray:
    """The exact solution of `diffusion`: each sine decays as E_½(−x) = exp(x²) erfc(x)."""
    count = problem.y0.size
    angles = np.pi / 2 * np.arange(1, count + 1) / (count + 1)
    decay = 4 * problem.parameters[0] * np.sin(angles) ** 2
    return fft.idst(fft.dst(problem.y0, 1) * special.erfcx(np.sqrt(problem.ts)[:, None] * decay), 1)
