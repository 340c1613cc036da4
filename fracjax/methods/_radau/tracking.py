"""The part of a solve's state that is not differentiated, and how a verdict changes it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from fracjax._numerics.status import Status
from fracjax.methods._radau import control, error
from fracjax.methods._radau.control import Controller, select
from fracjax.methods._radau.crossings import Watch
from fracjax.methods._radau.error import Sizes
from fracjax.methods._radau.lanes import magnitude
from fracjax.methods._radau.modes import finest_error
from fracjax.methods._radau.polynomial import last_slope
from fracjax.methods._radau.probe import Probe
from fracjax.methods._radau.step import Equation, State, shortest_step
from fracjax.methods._radau.trial import Guess, Trial


class Tracking(NamedTuple):
    controller: Controller
    sizes: Sizes
    guess: Guess
    soaring: Array
    status: Array
    accepted: Array
    rejected: Array
    iterations: Array
    probe: Probe | None
    #: None unless f has switches.
    watch: Watch | None
    #: How many jumps were passed without being located. None unless f may hide some.
    unlocated: Array | None
    #: See `dwell.regrowth`. None without dwell times.
    regrowing: Array | None = None

    @classmethod
    def start(
        cls, equation: Equation, controller: Controller, status: Array, probe: Probe | None
    ) -> "Tracking":
        f, y0, zero = equation.f, equation.y0, jnp.int32(0)
        seen = y0
        if (lags := equation.lags) is not None:
            seen = jnp.append(jnp.tile(y0, 1 + lags.size), (lags > 0).astype(y0.dtype))
        outflows = len(equation.dwells.stays.sources) if equation.dwells else 0
        return cls(
            controller=controller,
            sizes=Sizes.opening(y0, abs(y0)),
            guess=Guess(y0, jnp.zeros_like(y0)),
            soaring=jnp.asarray(False),
            status=status,
            accepted=zero,
            rejected=zero,
            iterations=zero,
            probe=probe,
            watch=Watch.start(f, equation.timeline.edges[0], seen) if f.switches else None,
            unlocated=zero if f.hides_jumps else None,
            regrowing=jnp.full(outflows, -jnp.inf, y0.dtype) if outflows else None,
        )


def after_step(tracking: Tracking, trial: Trial, y: Array, excess: Array, ends: Array) -> Tracking:
    """After a step to `y` whose error is `excess` times what is allowed; NaN if Newton failed."""
    step, values, kept = trial.step, trial.stages.values, excess <= 1
    shortest = shortest_step(trial.equation, step)
    slope = jnp.where(kept, last_slope(values, step.length), tracking.guess.slope)
    size = magnitude(trial.polynomial.values)
    if trial.equation.softening is not None:
        # Near t0 a fractal dimension can make y huge, which must not loosen the tolerance for good.
        size *= trial.weights.fading
    peak = jnp.maximum(tracking.sizes.peak, size)
    soaring = control.is_soaring(trial.before.y, values[-1], peak, step)
    return tracking._replace(
        controller=control.after_step(tracking.controller, step, excess, trial.wait, shortest),
        sizes=tracking.sizes._replace(peak=jnp.where(kept, peak, tracking.sizes.peak)),
        guess=Guess(
            jnp.where(kept, y, tracking.guess.anchor),
            jnp.where(trial.convergence.converged & ~(kept & ends), slope, 0),
        ),
        soaring=jnp.where(kept, soaring, tracking.soaring),
    )


def after_jump(tracking: Tracking, trial: Trial, y: Array, solved: Array) -> Tracking:
    """After one more share of an operator's jump has been tried."""
    counts = solved & (trial.equation.softening is None)
    return tracking._replace(
        controller=control.after_jump(tracking.controller, solved),
        sizes=tracking.sizes._replace(
            peak=jnp.maximum(tracking.sizes.peak, jnp.where(counts, abs(y), 0))
        ),
        guess=select(solved, Guess(y, jnp.zeros_like(y)), tracking.guess),
    )


def failure(tracking: Tracking, trial: Trial, ended: Array) -> Array:
    """The status after an attempt: SUCCESS while the solve can go on."""
    controller, step = tracking.controller, trial.step
    converged, finite = trial.convergence.converged, trial.convergence.finite
    shortest, peak = shortest_step(trial.equation, step), tracking.sizes.peak
    stalled = (step.length > 0) & (step.length < 2 * shortest) & (controller.length < shortest)
    stalled &= ~ended
    overflows = jnp.max(peak) > error.largest_state(peak.dtype)
    causes = [
        (overflows | (stalled & tracking.soaring), Status.BLOW_UP),
        ((stalled | controller.stuck) & ~finite, Status.NOT_FINITE),
        (controller.stuck, Status.JUMP_FAILED),
        (stalled & ~converged, Status.NEWTON_FAILED),
        (stalled, Status.STEP_TOO_SMALL),
    ]
    if tracking.watch is not None:
        causes.append((tracking.watch.sliding, Status.SLIDING))
    status = jnp.int32(Status.SUCCESS)
    for happened, cause in reversed(causes):
        status = jnp.where(happened, jnp.int32(cause), status)
    return status


def counted(tracking: Tracking, trial: Trial, kept: Array) -> Tracking:
    return tracking._replace(
        accepted=tracking.accepted + kept,
        rejected=tracking.rejected + ~kept,
        iterations=tracking.iterations + trial.convergence.iterations,
    )


def kernel_lost(trial: Trial, state: State, sizes: Sizes, allowed: Array, rtol: float) -> Array:
    """Whether growing modes have outgrown the solution that is left when they cancel."""
    held = state.memory.modes
    cancelling = state.memory.for_all(jnp.sum(abs(held.re) + abs(held.im), axis=1))
    lost = jnp.any(finest_error(allowed.dtype) * cancelling > 10 * (rtol * sizes.peak + allowed))
    return lost & (trial.equation.modes.growth > 0)


def digits_lost(equation: Equation, state: State, sizes: Sizes, rtol: float) -> Array:
    """Whether, at the end, a steep kernel's modes have cancelled too far to leave the solution."""
    cancelling = state.memory.for_all(jnp.sum(abs(state.memory.modes.re), axis=1))
    # Each step rounds the modes anew, which adds up to tens of roundings by the end.
    rounding = 30 * jnp.finfo(cancelling.dtype).eps * cancelling
    return jnp.any(equation.modes.steep & (rounding > rtol * sizes.peak))
