"""A right-hand side on flat states, as it is and with its switches held."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._jax.compatibility import solvable
from fracjax._jax.jaxprs import check_indices, evaluate, without_constants
from fracjax._jax.releases import open_jaxpr
from fracjax._jax.settings import full_precision_by_default, own_settings
from fracjax._numerics.breaks import Pieces, find_breaks
from fracjax._numerics.switches import Switches, find_switches

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rates:
    """f(t, y). Every array that it reads is a leaf, closed-over ones too."""

    inputs: list[Array]
    jaxpr: Any = dataclasses.field(metadata=_STATIC)
    #: None if f is smooth.
    switches: Switches | None = dataclasses.field(metadata=_STATIC)
    #: Whether f may jump where no switch says so.
    hides_jumps: bool = dataclasses.field(metadata=_STATIC)
    #: None unless f has breaks of its own. Then its last inputs are rows of these tables.
    pieces: Pieces | None = None

    def on_piece(self, piece: Array) -> "Rates":
        assert self.pieces is not None
        return self._with_rows(self.pieces.rows(piece))

    def at_time(self, t: Array) -> "Rates":
        """f on the piece in which t lies."""
        return self if self.pieces is None else self._with_rows(self.pieces.rows_at(t))

    def _with_rows(self, rows: list[Array]) -> "Rates":
        return dataclasses.replace(self, inputs=[*self.inputs, *rows], pieces=None)

    def __call__(self, t: Array, y: Array) -> Array:
        inputs = self.at_time(t).inputs
        return evaluate(self.jaxpr, [], *inputs, jnp.asarray(t, y.dtype), y)[0]

    def sides(self, t: Array, y: Array) -> Array:
        """The side that each switch is on."""
        assert self.switches is not None
        zeros = np.zeros(self.switches.timed.size, y.dtype)
        return self.switches.sides(self.at_time(t).inputs, t, y, zeros, zeros == 0, zeros != 0)

    def held(self, sides: Array, free: Array | None = None) -> "Branch":
        assert self.switches is not None and self.pieces is None
        return Branch(self.inputs, sides, free, self.switches)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Branch:
    """f with its switches held on `sides`, but for those that are `free`."""

    inputs: list[Array]
    sides: Array
    free: Array | None
    switches: Switches = dataclasses.field(metadata=_STATIC)

    def _arguments(self, t: Array, y: Array, free: Any = None) -> tuple:
        if free is None:
            free = np.zeros(self.sides.shape, bool) if self.free is None else self.free
        return self.inputs, jnp.asarray(t, y.dtype), y, self.sides, free

    def __call__(self, t: Array, y: Array) -> Array:
        *given, free = self._arguments(t, y)
        if self.switches.partial:
            # Past its switch a branch may not exist, as with the root in `sqrt(max(y, 0))`.
            free |= ~jnp.all(jnp.isfinite(self.switches.rates(*lax.stop_gradient(given), free)))
        return self.switches.rates(*given, free)

    def margins(self, t: Array, y: Array) -> Array:
        """For each switch, a smooth function that is negative where its side is the wrong one."""
        return self.switches.margins(*self._arguments(t, y))

    def released(self, t: Array, y: Array, free: Array, crossed: Array) -> Array:
        """The sides, once the `free` take those that they are on and the `crossed` change."""
        return self.switches.sides(*self._arguments(t, y, free | crossed), crossed)


def trace_flat(f: Callable[[Array, Array], Array], y: Array) -> Rates:
    """f as it stands, with no word of where it jumps."""
    with full_precision_by_default():
        traced = jax.make_jaxpr(f)(jax.ShapeDtypeStruct((), y.dtype), y)
    check_indices(open_jaxpr(traced))
    jaxpr = without_constants(solvable(open_jaxpr(traced)))
    return Rates([jnp.asarray(x) for x in traced.consts], jaxpr, None, False)


@own_settings()
def with_breaks(f: Rates, y: Array, t0: Array, end: Array) -> tuple[Rates, Array]:
    """f with its comparisons of t and constants tabled, and the times at which they change."""
    if (found := find_breaks(f.jaxpr, f.inputs, y, t0, end)) is None:
        return f, y[:0]
    return Rates(found.constants, found.jaxpr, None, False, found.pieces), found.times


@own_settings()
def with_switches(f: Rates, y: Array) -> Rates:
    inputs = f.inputs if f.pieces is None else f.on_piece(jnp.int32(0)).inputs
    switches, hides_jumps = find_switches(f.jaxpr, inputs, y)
    return dataclasses.replace(f, switches=switches, hides_jumps=hides_jumps)
