"""What the switches of f ask of an attempt at a step. For a smooth f, each part is nothing."""

import jax.numpy as jnp
from jax import Array

from fracjax._jax.fusion import each_once
from fracjax.methods._radau.control import select
from fracjax.methods._radau.crossings import Crossing, find_crossing, watch_after
from fracjax.methods._radau.error import fading_error
from fracjax.methods._radau.lanes import magnitude
from fracjax.methods._radau.moments import Place
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import Cut, Equation, Hold, shortest_step
from fracjax.methods._radau.timeline import slack
from fracjax.methods._radau.tracking import Tracking
from fracjax.methods._radau.trial import Trial
from fracjax.methods._radau.unlocated import passes_jump


def hold_for(equation: Equation, tracking: Tracking) -> Hold | None:
    if (watch := tracking.watch) is None:
        return None
    if equation.operator.jump() is None:
        return Hold(watch.sides, None)
    # A jump may have no root on the near side of a corner that caps a rate.
    switches = equation.f.switches
    free = tracking.controller.jumping & watch.armed & switches.corners & ~switches.timed
    return Hold(watch.sides, free)


def instant(trial: Trial, rules: Rules) -> Array:
    """A time so short that a switch may be this early or late."""
    share = 1e-3 * rules.settings.rtol * trial.equation.timeline.span
    return jnp.maximum(100 * shortest_step(trial.equation, trial.step), share)


def at_switches(
    trial: Trial, tracking: Tracking, closes: Array, place: Place | None, rules: Rules
) -> tuple[Trial, Crossing | None, Array]:
    """The trial as it must be judged, its crossing, and whether it still closes its segment."""
    if tracking.watch is None:
        return trial, None, closes
    step, timeline, rtol = trial.step, trial.equation.timeline, rules.settings.rtol
    opening, closing = timeline.bounds(step.segment)
    crossing = find_crossing(
        trial.equation.f,
        tracking.watch,
        trial.seen,
        trial.for_all_seen(trial.resolution(rules.settings)),
        trial.gain(),
        opening == timeline.edges[0],
        rtol,
    )
    crossing, least = each_once(crossing), instant(trial, rules)
    # A cut moves by the polynomial's slope, which is less accurate than its value.
    fading = jnp.full_like(least, 1 if tracking.probe is None else 10)
    exact = trial.weights._replace(fading=fading, rise=jnp.ones_like(least))
    weights = select(crossing.exacting & (step.length > least), exact, trial.weights)
    closes = each_once(closes & ((1 - crossing.fraction) * step.length <= 4 * slack(closing)))
    if place is not None:
        crossing = crossing._replace(lead=jnp.where(closes & (place.lead >= 0), -1, crossing.lead))
    return trial._replace(weights=weights), crossing, closes


def cut_for(crossing: Crossing | None, closes: Array, rules: Rules) -> Cut | None:
    if crossing is not None:
        return Cut(closes, crossing.found, crossing.fraction, crossing.lead)
    return Cut(closes) if rules.cuts else None


def hides_slide(trial: Trial, crossing: Crossing | None, rules: Rules) -> Array | bool:
    """Whether the step may hold a brief slide that is long enough to matter."""
    if crossing is None:
        return False
    return crossing.doubtful & (trial.step.length > 1000 * instant(trial, rules))


def lagged_excess(trial: Trial, crossing: Crossing | None, rules: Rules) -> Array | float:
    """Margins are read between the stages, so there the lagged y must be accurate too."""
    if crossing is None or trial.past is None:
        return 0.0
    values = trial.seen.values
    allowed = trial.for_all_seen(
        trial.resolution(rules.settings)
    ) + rules.settings.rtol * magnitude(values)
    return jnp.max(
        fading_error(values, trial.weights) / (4 * allowed + jnp.finfo(values.dtype).tiny)
    )


def noted(
    tracking: Tracking, trial: Trial, crossing: Crossing | None, closes: Array, rules: Rules
) -> Tracking:
    """The tracking with a kept step's crossing, and any jump that it passed unlocated."""
    f, watch, unlocated = trial.equation.f, tracking.watch, tracking.unlocated
    if crossing is not None and watch is not None:
        watch = watch_after(crossing, watch, f.switches.timed, closes, 100 * instant(trial, rules))
    if unlocated is not None:
        closing = trial.equation.timeline.bounds(trial.step.segment)[1]
        weights = trial.gain() / (100 * trial.resolution(rules.settings))
        unlocated += passes_jump(f, trial.seen, closing, weights)
    return tracking._replace(watch=watch, unlocated=unlocated)
