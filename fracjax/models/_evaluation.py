"""A model's rates at a time and a state. The groups of strata are axes of arrays."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.arrays import library
from fracjax.models._expression import Expression
from fracjax.models._flow import Flow
from fracjax.models._names import quoted
from fracjax.models._strata import Groups


class Evaluator:
    """It takes the flows as they were written, each for all the groups at once."""

    def __init__(
        self,
        name: str,
        groups: Groups,
        compartments: tuple[str, ...],
        flows: Mapping[str, Flow],
        rates: Mapping[str, Callable[[Mapping[str, Any]], Any]],
        parameters: Collection[str],
        also_used: Collection[str] = (),
    ):
        self.name, self.groups, self.compartments = name, groups, compartments
        self.flows, self.rates = flows, rates
        self.states = [state for each in compartments for state in groups.names(each)]
        self._places = {state: place for place, state in enumerate(self.states)}
        self._families = groups.families([*parameters, *self.states])
        written = [rate for rate in rates.values() if isinstance(rate, Expression)]
        #: The texts of the lags, and what is read at any of them.
        self.lags = tuple(dict.fromkeys(lag for rate in written for lag, _ in rate.lags))
        self.lagged = {name for rate in written for _, names in rate.lags for name in names}
        self._used = {name for rate in written for name in rate.names} | {*also_used}
        if len(written) < len(rates):
            self._used |= {*parameters, *self._families, *compartments, "t"}
        waiting = [name for name in flows if name not in rates]
        self._named_singly = [name for name in waiting if self._used & {*self.members(name)}]
        self._used -= {*waiting, *(own for name in waiting for own in self.members(name))}

    def members(self, flow: str) -> list[str]:
        """The flows that one as written stands for: itself, or one for each group."""
        return [flow] if self._is_single(self.flows[flow]) else self.groups.names(flow)

    def sources(self, flow: str) -> np.ndarray:
        """The place of each of their sources; none if they come from outside."""
        if (source := self.flows[flow].source) is None:
            return np.empty(0, int)
        names = self.groups.names(source) if source in self.compartments else [source]
        return np.array([self._places[name] for name in names])

    def scope(self, values: Mapping[str, Any], y: Any) -> dict[str, Any]:
        if not (shape := self.groups.shape):
            return {**values, **{state: y[..., place] for state, place in self._places.items()}}
        scope: dict[str, Any] = {f"{name}()": call for name, call in self.groups.functions.items()}
        blocks = y.reshape(*y.shape[:-1], len(self.compartments), math.prod(shape))

        def single(name: str) -> Any:
            return y[..., self._places[name]] if name in self._places else values[name]

        for name in sorted(self._used):
            if name in self.compartments:
                scope[name] = blocks[..., self.compartments.index(name), :].reshape(
                    *y.shape[:-1], *shape
                )
            elif axes := self._families.get(name):
                parts = [single(each) for each in self.groups.names(name, axes)]
                xp = jnp if any(isinstance(part, jax.Array) for part in parts) else np
                stacked = xp.stack(xp.broadcast_arrays(*parts), axis=-1)
                sizes = [size if axis in axes else 1 for axis, size in enumerate(shape)]
                scope[name] = stacked.reshape(*stacked.shape[:-1], *sizes)
            else:
                value = single(name)
                scope[name] = value[(..., *[None] * len(shape))] if np.ndim(value) else value
        return scope

    def _is_single(self, flow: Flow) -> bool:
        """Whether it joins single groups."""
        return (flow.source or flow.target) not in self.compartments

    def arrays(
        self,
        values: Mapping[str, Any],
        y: Any,
        past: Any,
        outflows: Mapping[str, Any] | None = None,
        names: Collection[str] | None = None,
    ) -> dict[str, Any]:
        """Written flows' rates, whose last axes are the strata, given `t` and the parameters.

        They are those of these `names`, or of all that have a rate. Those may read the `outflows`,
        which are the rates of the dwell flows.
        """
        scope = self.scope(values, y)
        if outflows:
            each = self.by_flow({name: outflows[name] for name in self._named_singly}).items()
            scope |= {own: x[(..., *[None] * len(self.groups.shape))] for own, x in each}
            scope |= outflows
        if self.lags:
            scope["lag()"] = lambda lag: self.scope(values, past[self.lags.index(lag)])
        shape = np.broadcast_shapes(y.shape[:-1], np.shape(values["t"]))
        names = self.rates if names is None else names
        return {
            name: self.rate(name, self.rates[name], scope, shape, y.shape[:-1]) for name in names
        }

    def rate(
        self,
        name: str,
        function: Callable[[Mapping[str, Any]], Any],
        scope: dict[str, Any],
        shape: tuple[int, ...],
        rows: tuple[int, ...] = (),
    ) -> Any:
        """A flow's rate or another of its numbers, broadcast to this shape and to its groups."""
        groups = self.groups.shape
        if shape and not groups and not isinstance(function, Expression):
            # A user's function is written for one state, and may not broadcast.
            given = {key: value for key, value in scope.items() if not callable(value)}
            rate = jnp.vectorize(lambda *row: function(dict(zip(given, row, strict=True))))(
                *given.values()
            )
        else:
            rate = function(scope)
        if groups and self._is_single(self.flows[name]):
            groups = (1,) * len(groups)
            if math.prod(np.shape(rate)[-len(groups) :]) > 1:
                raise ValueError(
                    f"{self.name}: the flow {quoted(name)} joins single groups, so its rate must "
                    f"be one number. Name the group, as in {self.states[0]}, or add them with "
                    "sum(...)."
                )
        expected = ((), shape, np.shape(scope.get("t", 0)), rows)
        if rate is None or (not groups and np.shape(rate) not in expected):
            got = "None" if rate is None else f"shape {np.shape(rate)}"
            raise ValueError(
                f"{self.name}: the rate of flow {quoted(name)} must be one number, got {got}. "
                "For many values of a parameter, use `solve_batch`."
            )
        if np.shape(rate) == shape + groups:
            return rate
        return (jnp if isinstance(rate, jax.Array) else np).broadcast_to(rate, shape + groups)

    def flat(self, rate: Any) -> Any:
        """With a flow's groups along one last axis."""
        rate = library(rate).asarray(rate)
        return rate.reshape(*rate.shape[: rate.ndim - len(self.groups.shape)], -1)

    def shaped(self, flow: str, flat: Any) -> Any:
        """The inverse of `flat`."""
        shape = self.groups.shape
        return flat.reshape(flat.shape[:-1] + (shape if flat.shape[-1] > 1 else (1,) * len(shape)))

    def by_flow(self, arrays: Mapping[str, Any]) -> dict[str, Any]:
        """The rate of each group's flow."""
        if not self.groups.shape:
            return dict(arrays)
        found: dict[str, Any] = {}
        for name, rate in arrays.items():
            names, flat = self.members(name), self.flat(rate)
            found |= {own: flat[..., place] for place, own in enumerate(names)}
        return found

    def net(
        self, arrays: Mapping[str, Any], entering: bool = True, leaving: bool = True, xp: Any = jnp
    ) -> Array:
        """Inflow less outflow for each state; or one of those terms alone."""
        # Sums and one stack compile faster than a scatter or a matrix product.
        terms: dict[str, list[Any]] = {name: [] for name in self.compartments}
        size = math.prod(self.groups.shape)
        for name, rate in arrays.items():
            flow, rate = self.flows[name], self.flat(rate) if self.groups.shape else rate
            for end, amount in [(flow.target, rate)] * entering + [(flow.source, -rate)] * leaving:
                if end in terms:
                    terms[end].append(amount)
                elif end is not None:
                    compartment, group = divmod(self._places[end], size)
                    terms[self.compartments[compartment]].append(
                        xp.where(np.arange(size) == group, amount, 0)
                    )
        net = [functools.reduce(operator.add, own or [0.0]) for own in terms.values()]
        if not self.groups.shape:
            return xp.stack(xp.broadcast_arrays(*net), axis=-1)
        return xp.concatenate(xp.broadcast_arrays(*net, np.empty(size, bool))[:-1], axis=-1)
