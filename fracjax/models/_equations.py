"""Plain equations as a model's flows: each state has one, which brings its whole rate."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from fracjax.models._flow import Flow


@dataclasses.dataclass(frozen=True)
class Component:
    """One entry of a user's f(t, y, args), as the rate of a flow."""

    f: Callable[[Any, Any, Any], Any]
    states: tuple[str, ...]
    index: int

    def _functions(self) -> list[Callable]:
        """See `Model._functions`."""
        return [self.f]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        args = {name: x for name, x in values.items() if name != "t" and name not in self.states}
        y = jnp.stack([values[state] for state in self.states])
        rates = jnp.atleast_1d(jnp.asarray(self.f(values["t"], y, args)))
        if rates.shape != y.shape:
            raise ValueError(
                f"`f` must return a rate for each of {', '.join(self.states)}, got shape "
                f"{rates.shape}."
            )
        return rates[self.index]


def as_flows(equations: Any, states: tuple[str, ...]) -> dict[str, Flow]:
    if callable(equations):
        equations = {state: Component(equations, states, k) for k, state in enumerate(states)}
    if set(equations) != set(states):
        raise ValueError(f"`equations` needs one for each of the states {', '.join(states)}.")
    return {f"{state}'": Flow(equations[state], target=state) for state in states}
