"""The collocation equations of one step, Y = history + W f(t, Y), and their root."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.methods._radau.linear import Linearisation
from fracjax.methods._radau.newton import Iterate, from_eigen, iterate, to_eigen
from fracjax.methods._radau.past import Past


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


def convolve(gains: Array, rates: Array) -> Array:
    """W F: the part of the fractional integral that lies within the step."""
    return from_eigen(gains * to_eigen(rates))


def _change(
    equations: StageEquations, linearisation: Linearisation, values: Array
) -> tuple[Array, Array]:
    """Newton's correction, and the rates before it."""
    rates = equations.rates(values)
    defect = to_eigen(equations.history - values) + equations.gains * to_eigen(rates)
    return from_eigen(linearisation.solve(defect)), rates


def _stages(values: Array, rates: Array, change: Array, linearisation: Linearisation) -> Stages:
    # Evaluating f again would multiply the remaining error by the stiffness. This F gives back Y.
    return Stages(values, rates + linearisation.times(change), linearisation)


def find_root(
    equations: StageEquations,
    guess: Array,
    linearisation: Linearisation,
    tolerance: Callable[[Array], Array],
) -> tuple[Stages, Iterate]:
    """`tolerance(values)` is the error allowed in each component."""
    correct = functools.partial(_change, equations, linearisation)
    root = iterate(correct, guess, tolerance, jnp.asarray(True))
    return _stages(root.values, root.rates, root.change, linearisation), root


def repeat_root(
    equations: StageEquations, guess: Array, linearisation: Linearisation, turns: Array
) -> Stages:
    """The root that `find_root` reached in so many turns."""

    def turn(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        change, rates = _change(equations, linearisation, last[0])
        return last[0] + change, rates, change

    values, rates, change = lax.fori_loop(jnp.int32(0), turns, turn, (guess,) * 3)
    return _stages(values, rates, change, linearisation)
