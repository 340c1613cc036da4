"""What a solve with events or lags keeps track of between steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._jax.fusion import after_reading, each_once
from fracjax._numerics.status import Status
from fracjax.methods._radau import control, moments, past
from fracjax.methods._radau.attempt import Attempt, Proposal
from fracjax.methods._radau.control import Controller
from fracjax.methods._radau.echoes import Echoes, generations
from fracjax.methods._radau.firings import Firings
from fracjax.methods._radau.moments import Place
from fracjax.methods._radau.polynomial import values_at
from fracjax.methods._radau.rules import Rules
from fracjax.methods._radau.step import Equation, State, on_branch
from fracjax.methods._radau.tableau import stage_count
from fracjax.methods._radau.timeline import slack
from fracjax.methods._radau.tracking import Tracking


class Agenda(NamedTuple):
    """Only `ring` is differentiated. Parts that the equation has no use for are None."""

    #: As in `Place`.
    done: Array
    arrival: Array
    firings: Firings | None
    stopped: Array
    echoes: Echoes | None
    #: The polynomials of the last steps, and the probe's tangent of them.
    ring: Array | None
    probed: Array | None

    @classmethod
    def start(cls, equation: Equation, rules: Rules, probes: bool) -> "Agenda":
        events, lags, t0, y0 = (
            equation.events,
            equation.lags,
            equation.timeline.edges[0],
            equation.y0,
        )
        done = events.count_before(t0 - slack(t0)) if events else jnp.zeros(0, jnp.int32)
        echoes, ring = None, None
        if lags is not None:
            echoes = Echoes.start(lags.size, rules.past_steps, _life(equation))
            ring = past.empty_ring(y0, rules.past_steps)
        firings = None if events is None else Firings.start(events, t0)
        probed = ring if probes else None
        return cls(done, jnp.zeros_like(y0), firings, jnp.array(False), echoes, ring, probed)


def _life(equation: Equation) -> Array:
    assert equation.lags is not None
    degree = stage_count(equation.y0.dtype)
    return generations(equation.lags.size, degree, equation.modes.memoryless)


def propose(
    equation: Equation, state: State, tracking: Tracking, agenda: Agenda, max_step: Array
) -> tuple[Tracking, Proposal]:
    """The next step, which ends no later than the next moment."""
    assert state.opening is not None
    events, lags, timeline, controller = (
        equation.events,
        equation.lags,
        equation.timeline,
        tracking.controller,
    )
    ends = jnp.maximum(slack(timeline.edges[0]), slack(timeline.edges[-1]))
    near = jnp.maximum(8 * ends, 4 * equation.modes.shortest_step)
    pending = events.have_more(agenda.done) if events else jnp.zeros(0, bool)
    reading, corners = None, None
    if agenda.echoes is not None and agenda.ring is not None and lags is not None:
        reading, meets = agenda.echoes.ahead(lags, near)
        pending, corners = (
            jnp.append(pending, meets),
            past.corner_times(agenda.ring, reading.corners),
        )
    counts = agenda.firings and agenda.firings.counts
    place = Place(agenda.done, pending, jnp.int32(-1), near, near, agenda.arrival, reading, counts)
    edge = timeline.next_edge(controller.segment)
    place = moments.with_lead(
        place, moments.times_of(place, events, lags, state.opening, corners, edge)
    )

    place = place._replace(lead=each_once(place.lead), closing=each_once(place.closing))

    # A moment that is no time away is reached by a step of length 0.
    there = each_once((place.closing - state.opening) - controller.start <= near)
    controller = control.select(
        there & ~controller.jumping,
        controller._replace(share=0 * near, advance=1 + 0 * near),
        controller,
    )
    step, closes = control.propose(on_branch(equation, state, None, place), controller, max_step)
    closes |= there & (controller.next_share == 1)
    step, closes = step._replace(length=each_once(step.length)), each_once(closes)
    recalled, probed = None, None
    if agenda.echoes is not None and agenda.ring is not None and lags is not None:
        first = agenda.echoes.first
        reading = past.locate(agenda.ring, place.reading, first, meets, lags, state.opening, step)
        place, recalled = place._replace(reading=reading), past.recall(agenda.ring, reading)
        probed = None if agenda.probed is None else past.recall(agenda.probed, reading)
        recalled, probed = each_once((recalled, probed))
    return tracking._replace(controller=controller), Proposal(step, closes, place, recalled, probed)


def after(
    equation: Equation, agenda: Agenda, before: Tracking, proposal: Proposal, tried: Attempt
) -> tuple[Agenda, Array, Array]:
    """The agenda after an attempt, its status, and whether more than an echo has ended the step."""
    place, step, cut, passage = (
        tried.solved.place,
        tried.solved.step,
        tried.solved.cut,
        tried.passage,
    )
    assert place is not None and cut is not None and passage is not None
    passes, timed, status = passage.passes & tried.kept, place.done.size, jnp.int32(Status.SUCCESS)
    fraction = jnp.asarray(cut.fraction, step.length.dtype)
    # A side that changes where the mesh has just opened makes no second corner.
    crosses = tried.kept & cut.crosses & (step.start + fraction * step.length > place.near)
    fresh = crosses | passes[-1] | jnp.any(passes[:timed])
    agenda = agenda._replace(done=agenda.done + passes[:timed])
    if (events := equation.events) is not None and agenda.firings is not None:
        assert place.fires is not None and tried.state.opening is not None
        firings, piles = agenda.firings.after(
            events, place.fires, tried.state.opening, passage.grazing
        )
        stopped = jnp.any(place.fires & np.array([kind.stop for kind in events.kinds]))
        slope = jax.jvp(
            lambda x: values_at(tried.polynomial, x[None])[0], (fraction,), (1 / step.length,)
        )[1]
        arrival = jnp.where(tried.kept & (step.length > 0), slope, agenda.arrival)
        agenda = agenda._replace(arrival=arrival, firings=firings, stopped=stopped)
        status, fresh = (
            jnp.where(piles, jnp.int32(Status.EVENTS_PILE_UP), status),
            fresh | jnp.any(place.fires),
        )
    if agenda.echoes is not None and equation.lags is not None:
        refused = ~tried.kept & before.controller.just_rejected & (step.start == 0)
        life = _life(equation) * fresh
        echoes = agenda.echoes.after(
            place.reading, tried.kept, refused | passage.jumps, passes[timed:-1], life
        )
        number = after_reading(place.reading.number, (proposal.recalled, proposal.probed))
        rings = jax.tree.map(
            lambda ring, row: past.with_row(ring, number, jnp.where(tried.kept, row, 0)),
            (agenda.ring, agenda.probed),
            passage.rows,
        )
        agenda = agenda._replace(echoes=echoes, ring=rings[0], probed=rings[1])
        lags = lax.stop_gradient(equation.lags)
        needed = ~past.is_instant(lags, place.near) & (lags < equation.timeline.span)
        status = jnp.where(echoes.overflows(needed), jnp.int32(Status.PAST_TOO_LONG), status)
    return agenda, status, fresh


def reopened(
    equation: Equation, agenda: Agenda, opened: Controller, running: Controller, fresh: Array
) -> Controller:
    """The controller for a new opening. An echo may be smooth, so steps keep their length."""
    length = opened.length
    if agenda.echoes is not None:
        length = jnp.where(fresh, length, running.length)
    if agenda.firings is not None and equation.events is not None:
        length = jnp.minimum(length, agenda.firings.first_step(equation.events))
    segment = jnp.where(agenda.stopped, equation.timeline.segments, opened.segment)
    return opened._replace(
        segment=segment, length=jnp.maximum(length, 1e-12 * equation.timeline.span)
    )
