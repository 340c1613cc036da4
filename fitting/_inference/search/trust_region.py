"""The step of Fisher's scoring within a trust region and bounds, as an optax transformation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fitting._prediction.blocks import in_blocks, over_live
from fracjax.runtime import quick_jit

# In x. Coleman and Li (1996) add |gradient| / distance to the curvature of a parameter that heads
# for a bound. Here every parameter has one this far off, so that one which the data hardly see does
# not run away to where they see it not at all. It was tuned on the PEtab collection's epidemics.
_REACH = 5.0
_LEAST_DAMPING = 1e-8
# Vectors are padded to a multiple of this, so that most studies share a program.
_WIDTH = 8


class Models(NamedTuple):
    """Each member's quadratic model of its objective about x, and where that is trusted."""

    x: Any
    gradient: Any
    curvature: Any
    #: They are both x for a parameter that is held.
    lower: Any
    upper: Any
    radius: Any
    #: The squared distance to the optimum, in standard errors, by the last step's model.
    decrement: Any


class Steps(NamedTuple):
    """Where each model leads, and the gain that it promises there.

    Attributes:
        preconditioner: The damped curvature's inverse, in the parameters that no bound has stopped.
    """

    x: Any
    gain: Any
    preconditioner: Any


def _within_ball(curvature: Array, gradient: Array, radius: Array) -> Array:
    """The inverse of the curvature, damped until the step fits (Moré and Sorensen, 1983)."""
    values, axes = jnp.linalg.eigh(curvature)
    along = gradient @ axes

    def too_long(state: tuple[Any, Array]) -> Array:
        return (state[0] < 40) & (jnp.linalg.norm(along / (values + state[1])) > 1.05 * radius)

    def damp(state: tuple[Any, Array]) -> tuple[Any, Array]:
        step = along / (shifted := values + state[1])
        length = jnp.linalg.norm(step)
        return state[0] + 1, state[1] + (length / radius - 1) / jnp.sum(
            (step / length) ** 2 / shifted
        )

    least = jnp.maximum(_LEAST_DAMPING, 1e-15 * values[-1]) + 1.0001 * jnp.maximum(-values[0], 0)
    return axes / (values + lax.while_loop(too_long, damp, (0, least))[1]) @ axes.T


def _within_bounds(
    curvature: Array, gradient: Array, below: Array, above: Array, radius: Array
) -> tuple[Array, Array]:
    """The step and its preconditioner. Each parameter that meets a bound on the way stays there."""

    def advance(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, free, _, _ = state
        held, both = jnp.where(free, 0, step), free & free[:, None]
        left = jnp.sqrt(jnp.maximum(radius**2 - held @ held, 1e-4 * radius**2))
        slope = jnp.where(free, gradient + curvature @ held, 0)
        within = jnp.where(both, curvature, 0)
        # Held ones are stiff, so that rounding mixes none of them into a flat direction.
        within += jnp.diag(jnp.where(free, 0, abs(within).max()))
        inverse = jnp.where(both, _within_ball(within, slope, left), 0)
        change = held - inverse @ slope - step
        walls = jnp.where(change > 0, above, below)
        shares = jnp.where(free & (change != 0), (walls - step) / change, jnp.inf)
        meets = (shares <= shares.min()) & (shares < 1)
        step = jnp.where(meets, walls, step + jnp.minimum(shares.min(), 1) * change)
        return step, free & ~meets, inverse, meets.any()

    free = jnp.where(gradient > 0, below < 0, above > 0)
    first = jnp.zeros_like(gradient), free, jnp.zeros_like(curvature), jnp.asarray(True)
    step, _, inverse, _ = lax.while_loop(lambda state: state[-1], advance, first)
    return step, inverse


class ScoringState(NamedTuple):
    radius: Array
    decrement: Array
    preconditioner: Array


def fisher_scoring() -> Any:
    """It preconditions a gradient by the `information`, within `lower`, `upper` and its radius."""
    # Only a program that is being traced pays for the import.
    import optax

    def init(params: Any) -> ScoringState:
        return ScoringState(jnp.ones(()), jnp.ones(()), jnp.eye(len(params)))

    def update(
        updates: Any, state: Any, params: Any = None, **model: Any
    ) -> tuple[Array, ScoringState]:
        # Near the optimum the damping fades, or a narrow valley's sides would hold a search back.
        damping = abs(updates) / _REACH * jnp.minimum(state.decrement, 1)
        curvature = model["information"] + jnp.diag(damping)
        room = model["lower"] - params, model["upper"] - params
        step, inverse = _within_bounds(curvature, updates, *room, state.radius)
        return step, state._replace(preconditioner=inverse)

    return optax.GradientTransformationExtraArgs(init, update)


@quick_jit()
def _steps(block: Models, count: Array) -> Steps:
    import optax

    scoring = fisher_scoring()

    def member(model: Models) -> Steps:
        x, gradient, curvature, lower, upper, radius, decrement = model
        state = scoring.init(x)._replace(radius=radius, decrement=decrement)
        step, state = scoring.update(
            gradient, state, x, information=curvature, lower=lower, upper=upper
        )
        # Rounding must not leave a parameter just short of its bound.
        moved = jnp.select(
            [step <= lower - x, step >= upper - x], [lower, upper], optax.apply_updates(x, step)
        )
        return Steps(moved, -step @ (gradient + curvature @ step / 2), state.preconditioner)

    return over_live(member, block, count)


def propose(models: Models) -> Steps:
    count, width = models.x.shape
    wide = -(-max(width, 1) // _WIDTH) * _WIDTH

    def padded(field: np.ndarray) -> np.ndarray:
        into = np.zeros((count, *[wide] * (field.ndim - 1)))
        into[tuple(map(slice, field.shape))] = field
        return into

    found = in_blocks(_steps, Models(*map(padded, models)), size=max(1, 2048 // wide**2))
    return Steps(found.x[:, :width], found.gain, found.preconditioner[:, :width, :width])


def compile_steps(width: int) -> None:
    """Have the program ready for a search over this many parameters."""
    zeros = np.zeros((1, width))
    propose(Models(zeros, zeros, np.zeros((1, width, width)), zeros, zeros, *np.ones((2, 1))))
