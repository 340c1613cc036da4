"""Whether jumps that fall together have parted faster than a derivative can follow."""

import jax.numpy as jnp
from jax import Array

from fracjax.methods._radau.lanes import magnitude
from fracjax.methods._radau.probe import is_spike
from fracjax.methods._radau.step import State, shortest_step
from fracjax.methods._radau.trial import Trial

# A derivative is refused only if it would be less accurate than this, and than `rtol` allows.
_LEAST_ACCURACY = 1e-5
# The fastest modes forget their rounding at once. At most this share of it was seen to stay.
_LASTING_ROUNDING = 1e-3


def can_shrink(trial: Trial) -> Array:
    return trial.step.length > 1000 * shortest_step(trial.equation, trial.step)


def spoils_derivative(trial: Trial, tangent: State, slopes: Array, rtol: float) -> Array:
    """`tangent` is the probe's after the step, and `slopes` are its values on the step."""
    if (gain := trial.equation.modes.whole_gain) is None:
        return jnp.array(False)
    values, length = trial.polynomial.values, trial.step.length
    # The memory holds the spike exactly. What a step can miss is f's response to it.
    spike, jacobian = is_spike(slopes) * magnitude(slopes), trial.stages.linearisation
    if trial.past is None:
        damping = gain * abs(jacobian.diagonal()[: spike.size])
        spike = gain * jacobian.absolute_times(spike) / (1 + damping)
    missed = jnp.where(can_shrink(trial), 0, spike * length / trial.equation.timeline.span)
    # It enters the modes on a step of length 0, and there it is at its highest.
    held = tangent.memory.for_all(jnp.sum(abs(tangent.memory.modes.re), axis=1))
    rounding = jnp.where(length == 0, _LASTING_ROUNDING * jnp.finfo(values.dtype).eps * held, 0)
    sizes = jnp.maximum(trial.sizes.peak, magnitude(values - values[0]) * trial.weights.rise)
    # A state that has yet to move has no size to be measured against.
    sizes = jnp.where(sizes > 0, sizes, jnp.where(jnp.any(sizes > 0), jnp.max(sizes), jnp.inf))
    return jnp.any(missed + rounding > max(10 * rtol, _LEAST_ACCURACY) * sizes)
