"""The collocation equations of one step, Y = history + W f(t, Y), and their root."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.methods._radau.linear import Linearisation
from fracjax.methods._radau.modes import mix
from fracjax.methods._radau.past import Past
from fracjax.methods._radau.tableau import radau_tableau

_MAX_ITERATIONS = 12


class StageEquations(NamedTuple):
    f: Callable[[Array, Array], Array]
    times: Array
    history: Array
    #: The eigenvalues of W, 1/Φ(1/(h e_j)), with shape (eigenvalues, components or 1).
    gains: Array
    past: Past | None = None
    #: What a fractal dimension multiplies f by, at each stage.
    factors: Array | None = None

    def rates(self, values: Array) -> Array:
        rates = jax.vmap(self.f)(
            self.times, values if self.past is None else self.past.seen(values)[1:]
        )
        return rates if self.factors is None else self.factors * rates

    def jacobians(self, values: Array) -> Array:
        """Of each stage's rate in its own y, for equations without lags."""
        found = jax.vmap(jax.jacfwd(self.f, 1))(self.times, values)
        return found if self.factors is None else self.factors[..., None] * found

    def near_stage(self, stage: int, values: Array) -> Callable[[Array], Array]:
        """A stage's rate as a function of its y, were all the stages to move with it."""
        past = self.past
        seen, slopes = (
            (None, None) if past is None else (past.seen(values)[1 + stage], past.slopes())
        )

        def rate(y: Array) -> Array:
            if seen is not None and slopes is not None:
                change = (slopes * (y - values[stage])).ravel()
                y = seen + jnp.pad(change, (0, seen.size - change.size))
            found = self.f(self.times[stage], y)
            return found if self.factors is None else self.factors[stage] * found

        return rate


class Stages(NamedTuple):
    values: Array
    rates: Array
    linearisation: Linearisation


class Convergence(NamedTuple):
    iterations: Array
    converged: Array
    #: Whether f was finite at the first guess.
    finite: Array


def to_eigen(rows: Array) -> Array:
    matrix = radau_tableau(rows.dtype).to_eigen
    return lax.complex(mix(matrix.real, rows), mix(matrix.imag, rows))


def from_eigen(rows: Array) -> Array:
    matrix = radau_tableau(rows.real.dtype).from_eigen
    return mix(matrix.real, rows.real) - mix(matrix.imag, rows.imag)


def convolve(gains: Array, rates: Array) -> Array:
    """W F: the part of the fractional integral that lies within the step."""
    return from_eigen(gains * to_eigen(rates))


def judge_iteration(size: Array, previous: Array, count: Array) -> tuple[Array, Array]:
    """Whether Newton has converged, and whether to stop, from the sizes of its last two changes."""
    contraction = size / previous
    converged = size * jnp.where(count == 0, 1, jnp.minimum(1, 3 * contraction)) <= 1
    # Components that start at 0 wake one per iteration, which looks like divergence at first.
    hopeless = jnp.isnan(size) | ((count >= 4) & (contraction > 1))
    return converged, converged | hopeless | (count + 1 >= _MAX_ITERATIONS)


def newton(
    equations: StageEquations,
    linearisation: Linearisation,
    guess: Array,
    tolerance: Callable[[Array], Array],
) -> tuple[Stages, Convergence]:
    """Simplified Newton. `tolerance(values)` is the error allowed in each component."""

    def iterate(state: tuple) -> tuple:
        values, _, _, previous, (count, _, finite), _ = state
        rates = equations.rates(values)
        defect = to_eigen(equations.history - values) + equations.gains * to_eigen(rates)
        change = from_eigen(linearisation.solve(defect))
        values = values + change
        size = jnp.max(abs(change) / tolerance(values))
        size = jnp.where(jnp.all(jnp.isfinite(values)), size, jnp.nan)
        converged, done = judge_iteration(size, previous, count)
        finite = jnp.where(count == 0, jnp.all(jnp.isfinite(rates)), finite)
        return values, rates, change, size, Convergence(count + 1, converged, finite), done

    false = jnp.asarray(False)
    start = (
        guess,
        guess,
        guess,
        jnp.ones((), guess.dtype),
        Convergence(jnp.int32(0), false, false),
    )
    values, rates, change, _, convergence, _ = lax.while_loop(
        lambda state: ~state[-1], iterate, (*start, false)
    )
    # Evaluating f again would multiply the remaining error by the stiffness. This F gives back Y.
    return Stages(values, rates + linearisation.times(change), linearisation), convergence
