"""A right-hand side on flat states, as it is and with its switches held."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax._jax.compatibility import solvable
from fracjax._jax.jaxprs import check_indices, evaluate
from fracjax._jax.releases import open_jaxpr
from fracjax._jax.settings import full_precision_by_default, own_settings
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

    def __call__(self, t: Array, y: Array) -> Array:
        return evaluate(self.jaxpr, self.inputs, jnp.asarray(t, y.dtype), y)[0]

    def sides(self, t: Array, y: Array) -> Array:
        """The side that each switch is on."""
        assert self.switches is not None
        zeros = np.zeros(self.switches.timed.size, y.dtype)
        return self.switches.sides(self.inputs, t, y, zeros, zeros == 0, zeros != 0)

    def held(self, sides: Array, free: Array | None = None) -> "Branch":
        assert self.switches is not None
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


def trace_flat(f: Callable[[Array, Array], Array], y: Array, stepped: bool = True) -> Rates:
    """Only a function that is `stepped` through has its switches found."""
    with full_precision_by_default():
        traced = jax.make_jaxpr(f)(jax.ShapeDtypeStruct((), y.dtype), y)
    check_indices(open_jaxpr(traced))
    jaxpr, inputs = solvable(open_jaxpr(traced)), [jnp.asarray(x) for x in traced.consts]
    if not stepped:
        return Rates(inputs, jaxpr, None, False)
    with own_settings():
        return Rates(inputs, jaxpr, *find_switches(jaxpr, inputs, y))
