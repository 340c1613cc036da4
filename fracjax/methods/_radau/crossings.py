"""Finding where, within a step, a switch of f changes side.

A step is solved with every switch held, so it sees a smooth f. The margins are then read along its
polynomial, and the step is cut where the first of them passes 0. A new stretch of the mesh opens
there, as after a break.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._jax.fusion import each_once
from fracjax._numerics.rates import Branch, Rates
from fracjax.methods._radau.control import select
from fracjax.methods._radau.polynomial import Polynomial, values_at
from fracjax.methods._radau.timeline import entry, slack

# Margins are read at the ends of this many equal parts of a step, and at their lowest dip.
_PARTS = 32
# A margin has left its switch behind once it is this many times its own error.
_CLEAR = 10.0
# A switch that turns back so often without being left behind is being slid along. Errors
# can turn one back a few times, so it is given more unless its jump drives the solution back.
_MOST_REVERSALS, _MOST_UNOPPOSED = 4, 40
# A corner is moved with the parameters only if its margin changes by this share of its terms.
_STEEP = 1e-3


class Watch(NamedTuple):
    """What is known of each switch between steps."""

    sides: Array
    #: Whether the margin has risen above its own error since the side was taken.
    armed: Array
    #: Whether it has risen `_CLEAR` times as far.
    cleared: Array
    #: The margin's error when the side was taken, until it is armed.
    band: Array
    #: Whether the jump in f drove the margin back when the side was taken, until it is armed.
    opposed: Array
    #: When the side was taken.
    taken: Array
    reversals: Array
    #: How many steps have been cut, other than at a break.
    cuts: Array

    @classmethod
    def start(cls, f: Rates, t0: Array, y0: Array) -> "Watch":
        sides = f.sides(t0, y0)
        armed = f.held(sides).margins(t0, y0) > 0
        counts = jnp.zeros(sides.shape, jnp.int32)
        band, taken = jnp.zeros_like(sides), jnp.full_like(sides, -jnp.inf)
        return cls(sides, armed, armed, band, jnp.zeros_like(armed), taken, counts, jnp.int32(0))

    @property
    def sliding(self) -> Array:
        return jnp.any(self.reversals >= jnp.where(self.opposed, _MOST_REVERSALS, _MOST_UNOPPOSED))


class Crossing(NamedTuple):
    """The first change of side in a step, if `found`."""

    found: Array
    #: Of the step; 1 if there is none.
    fraction: Array
    #: The switch whose zero the cut follows when the parameters move; −1 if it follows none.
    lead: Array
    #: Whether the solution must be accurate at the cut, as it is at an output.
    exacting: Array
    #: Whether a margin that had not yet left 0 went the wrong way first, as in a brief slide.
    doubtful: Array
    continuous: Array
    #: For each switch that changes with the lead, its margin's change per step; else infinity.
    slopes: Array
    #: With the new sides, and all else as it stands just before they are taken.
    watch: Watch


def _first(flags: Array) -> Array:
    """The first index along the leading axis at which a flag is set; the length if none is."""
    index = np.arange(len(flags), dtype=np.int32).reshape(-1, *[1] * (flags.ndim - 1))
    return jnp.min(jnp.where(flags, index, len(flags)), axis=0)


def _point(polynomial: Polynomial, fraction: Array, lead: float = 1) -> tuple[Array, Array]:
    """Times lean forward by a few rounding errors, so that a switch at a break is found there."""
    opening = polynomial.opening
    t = opening + (polynomial.start + fraction * polynomial.length)
    t = jnp.maximum(t + lead * slack(t), opening + (lead + 2) * slack(opening))
    return t, values_at(polynomial, fraction[None])[0]


def _band(branch: Branch, polynomial: Polynomial, margins: Array, allowed: Array) -> Array:
    """How far the margins at the step's start are moved by the error allowed in y."""
    t, y = _point(polynomial, jnp.zeros((), allowed.dtype), 6)
    draw = np.random.default_rng(0)
    pattern = draw.uniform(1, 2, y.size) * (-1) ** np.arange(y.size)
    change = abs(branch.margins(t, y + pattern.astype(y.dtype) * allowed) - margins)
    return jnp.where(change < jnp.inf, change, 0)


def _lowest_dip(margins: Array, watched: Array) -> Array:
    """Where, in parts of the step, a parabola through three readings comes nearest to 0."""
    before, middle, after = margins[:-2], margins[1:-1], margins[2:]
    curvature = before - 2 * middle + after
    shift = (before - after) / (2 * curvature)
    place = np.arange(1, _PARTS, dtype=margins.dtype)[:, None] + shift
    height = middle / curvature - shift**2 / 2
    rank = jnp.where(height < 0, place - _PARTS, height)
    rank = jnp.where(watched[:-2] & (curvature > 0) & (abs(shift) <= 1), rank, jnp.inf)
    return jnp.min(jnp.where((rank == jnp.min(rank)) & (rank < jnp.inf), place, _PARTS))


def _bisect(
    branch: Branch, polynomial: Polynomial, watched: Array, low: Array, high: Array, crossed: Array
) -> tuple[Array, Array]:
    """Where watched margins first are negative, and which. At `high` the `crossed` are."""
    finest = np.finfo(low.dtype).eps

    def halve(bracket: tuple) -> tuple:
        low, high, crossed = bracket
        middle = (low + high) / 2
        here = watched & (branch.margins(*_point(polynomial, middle)) < 0)
        return select(jnp.any(here), (low, middle, here), (middle, high, crossed))

    return lax.while_loop(lambda ends: ends[1] - ends[0] > finest, halve, (low, high, crossed))[1:]


class _Zero(NamedTuple):
    """The first zero of the margins that count, or the step's end."""

    found: Array
    fraction: Array
    #: The switches that are past it, and those that may change side with them.
    crossed: Array
    free: Array
    #: The part of the step that it lies in.
    part: Array


def _first_zero(
    branch: Branch, polynomial: Polynomial, margins: Array, band: Array, watched: Array
) -> _Zero:
    """`watched` says which of the `margins`, read at the ends of the parts, count."""
    # A corner that is passed by less than the error, as when a state dies away, changes nothing.
    floor = jnp.where(branch.switches.corners & ~branch.switches.timed, -band, 0)
    deep = jnp.any(watched & (margins < floor), axis=0)
    wrong = watched & deep & (margins < 0)
    negative = _first(jnp.any(wrong, axis=1))
    dip = _lowest_dip(margins, watched)
    dipped = branch.margins(*_point(polynomial, dip / _PARTS)) < floor
    dipped &= entry(watched, dip.astype(jnp.int32))
    on_grid = negative.astype(dip.dtype), entry(wrong, negative)
    high, crossed = each_once(select(jnp.any(dipped) & (dip < negative), (dip, dipped), on_grid))
    low = jnp.clip(jnp.ceil(high) - 1, 0, _PARTS)
    part = jnp.minimum(low, _PARTS - 1).astype(jnp.int32)
    counting = entry(watched, part) & (deep | dipped | (entry(margins, part) > band))
    bracket = low / _PARTS, jnp.minimum(high / _PARTS, 1)
    fraction, crossed = _bisect(branch, polynomial, counting, *bracket, crossed)
    return _Zero(high <= _PARTS, fraction, crossed, counting & (high <= _PARTS), part)


def _jump(branch: Branch, t: Array, y: Array, sides: Array) -> Array:
    """f on these sides, less f on the branch's own."""
    both = jax.vmap(lambda sides: Branch(branch.inputs, sides, None, branch.switches)(t, y))
    before, after = both(jnp.stack([branch.sides, sides]))
    return after - before


def find_crossing(
    branch: Branch,
    watch: Watch,
    polynomial: Polynomial,
    allowed: Array,
    gain: Array,
    at_origin: Array,
    rtol: float,
) -> Crossing:
    """`allowed` is the error allowed in y, and `gain` the change in y that a unit of f can make."""
    switches, grid = branch.switches, np.linspace(0, 1, _PARTS + 1, dtype=allowed.dtype)
    margins = each_once(jax.vmap(lambda x: branch.margins(*_point(polynomial, x)))(grid))
    band = jnp.maximum(_band(branch, polynomial, margins[0], allowed), watch.band)

    # A margin that is within its error of 0 counts only once it has left, in either direction.
    stepping, armed = polynomial.length > 0, watch.armed | switches.timed
    risen = _first(margins > band)
    since = jnp.where(armed | ((risen > _PARTS) & (margins[-1] < -band)), 0, risen)
    watched = stepping & (np.arange(_PARTS + 1, dtype=np.int32)[:, None] >= since)
    band, watched = each_once((band, watched))
    zero = each_once(_first_zero(branch, polynomial, margins, band, watched))
    found, fraction, crossed, free, part = zero

    t, y = each_once(_point(polynomial, fraction, 2))
    if switches.directions:
        # A condition that would cross within rounding does so now, before an event moves the state.
        falls = entry(margins, part) - entry(margins, part + 1)
        instant = 4 * slack(t) / jnp.where(stepping, polynomial.length, 1) + np.finfo(t.dtype).eps
        rounding = band * (30 * np.finfo(t.dtype).eps / rtol) + _PARTS * falls * instant
        crossed |= free & switches.conditions & (falls > 0) & (branch.margins(t, y) <= rounding)
    sides = branch.released(t, y, free if branch.free is None else free | branch.free, crossed)
    sides = each_once(sides)
    changed, kick = sides != watch.sides, _jump(branch, t, y, sides) * gain
    kick = jnp.pad(kick, (0, y.size - kick.size))
    continuous = jnp.all(switches.corners | ~changed) | jnp.all(abs(kick) <= 100 * allowed)
    armed |= stepping & (risen <= fraction * _PARTS)
    if switches.directions:
        continuous &= ~jnp.any(armed & switches.firing(watch.sides, sides))
    continuous = each_once(continuous)
    at_cut, pushed = jax.jvp(lambda y: branch.margins(t, y), (y,), (kick,))

    # A margin that a jump has carried over has no zero to follow, nor has one that starts at 0.
    slopes = _PARTS * abs(entry(margins, part + 1) - entry(margins, part))
    immediate = (polynomial.start == 0) & (fraction < 1e-6)
    on_zero = crossed | (changed & (at_cut <= 0))
    on_zero &= entry(margins, part) >= -2 * band - 1e-6 * slopes
    on_zero &= switches.timed | ~(immediate & at_origin)
    on_zero &= ~continuous | (~immediate & (slopes * rtol > _STEEP * band))
    on_zero = each_once(on_zero)
    moves = found & jnp.any(on_zero)

    clear = stepping & (grid[:, None] <= fraction) & (margins > _CLEAR * band)
    return Crossing(
        found=found,
        fraction=fraction,
        lead=jnp.where(moves, _first(on_zero), -1),
        exacting=found & (~immediate | moves),
        doubtful=stepping
        & jnp.any(~watched & (margins < -band) & (watch.opposed | switches.conditions)),
        continuous=continuous,
        slopes=jnp.where(on_zero & ~switches.corners, slopes, jnp.inf),
        watch=watch._replace(
            sides=sides,
            armed=armed,
            cleared=watch.cleared | jnp.any(clear, axis=0),
            band=band,
            opposed=~continuous & (pushed > 0),
            taken=jnp.full_like(band, t),
        ),
    )


def without_parting(crossing: Crossing, watch: Watch, drift: Array) -> Crossing:
    """Leave for the next step the switches that change now, but do not move with the lead.

    `drift` is each margin's derivative at the cut, in units of the margin per span of steps.
    """
    others = np.arange(drift.size, dtype=np.int32) != crossing.lead
    parts = others & (abs(drift) > 1e-7 * crossing.slopes)
    sides = jnp.where(parts, watch.sides, crossing.watch.sides)
    return crossing._replace(watch=crossing.watch._replace(sides=each_once(sides)))


def watch_after(
    crossing: Crossing, before: Watch, timed: np.ndarray, at_break: Array, instant: Array
) -> Watch:
    """The watch once the step is kept. A switch crossed again in an `instant` was never left."""
    sides, armed, cleared, band, opposed, now, reversals, cuts = crossing.watch
    changed = crossing.found & (sides != before.sides)
    reverses = ~((cleared & (now - before.taken > instant)) | timed | crossing.continuous)
    return Watch(
        sides=sides,
        armed=armed & ~changed,
        cleared=cleared & ~changed,
        band=jnp.where(changed & ~timed, band, jnp.where(armed, 0, before.band)),
        opposed=jnp.where(changed, opposed, before.opposed & ~armed),
        taken=jnp.where(changed, now, before.taken),
        reversals=jnp.where(changed, (reversals + 1) * reverses, reversals),
        cuts=cuts + (crossing.found & ~at_break),
    )
