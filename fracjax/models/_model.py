"""Compartment models: states and the named flows between them."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.arrays import as_real, is_traced
from fracjax.models._expression import Expression, as_number
from fracjax.models._flow import Flow
from fracjax.models._names import check_known, quoted
from fracjax.models._parser import ExpressionError

MAX_STATES = 1_000
MAX_FLOWS = 10_000

Args = Mapping[str, Any] | None
_FIELDS = ("states", "flows", "parameters", "initial", "changes", "infected", "name", "citation")


class Model:
    """A compartment model. `model(t, y, args)` is its right-hand side for `fracjax.solve`.

    Models are immutable and equal by content, so equal models share compiled code.

    Args:
        states: The names of the compartments, in the order of `y`.
        flows: Each `Flow`, by name.
        parameters: The default of each parameter, or None where it has none; or just the names.
        initial: The default initial state, as numbers or expressions of the parameters. States
            left out start at 0.
        changes: `{time: {parameter: value}}`. Each value, a number or an expression of the
            parameters as first given, holds after its time. Pass `model.breaks` to `solve`.
        infected: The states that carry infection, for `fracjax.analysis`; inferred if None.
        name: What messages and reports call the model.
        citation: Where the model comes from.
    """

    states: tuple[str, ...]
    infected: tuple[str, ...] | None
    name: str
    citation: str
    _flows: dict[str, Flow]
    _rates: dict[str, Callable[[Mapping[str, Any]], Any]]
    _parameters: dict[str, float | None]
    _initial: dict[str, float | Expression]
    _changes: dict[float, dict[str, float | Expression]]
    _content: tuple[Any, ...]
    _hash: int

    def __init__(
        self,
        states: Iterable[str],
        flows: Mapping[str, Flow],
        parameters: Mapping[str, Any] | Iterable[str] = (),
        initial: Mapping[str, Any] | None = None,
        *,
        changes: Mapping[float, Mapping[str, Any]] | None = None,
        infected: Iterable[str] | None = None,
        name: str = "model",
        citation: str = "",
    ):
        states = _names(states, "states")
        flows = _mapping(flows, "flows")
        for kind, count, limit in (
            ("states", len(states), MAX_STATES),
            ("flows", len(flows), MAX_FLOWS),
        ):
            if not 1 <= count <= limit:
                raise ValueError(f"A model needs from 1 to {limit:,} {kind}, got {count:,}.")
        defaults = _defaults(parameters)
        if shared := [state for state in states if state in defaults]:
            raise ValueError(f"{quoted(shared[0])} is both a state and a parameter.")
        if infected is not None:
            infected = _names(infected, "infected")
            check_known(infected, states, "state", "`infected`")
        initial = _mapping(initial, "initial")
        check_known(initial, states, "state", "`initial`")
        vars(self).update(
            states=states,
            infected=infected,
            name=str(name),
            citation=str(citation),
            _flows=flows,
            _rates={key: _rate(key, flow, states, defaults) for key, flow in flows.items()},
            _parameters=defaults,
            _initial={
                state: _quantity(initial.get(state, 0), defaults, f"The initial value of {state}")
                for state in (states if initial else ())
            },
            _changes=_changes(changes, defaults),
        )
        if any("t" in value.names for value in self._initial.values() if callable(value)):
            raise ExpressionError("An initial value cannot depend on `t`.")
        content = tuple(_frozen(getattr(self, field)) for field in _FIELDS)
        vars(self).update(_content=content, _hash=hash(content))

    @property
    def flows(self) -> dict[str, Flow]:
        """Each flow, by name."""
        return dict(self._flows)

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's default, or None where it has none."""
        return dict(self._parameters)

    @property
    def initial(self) -> dict[str, float | str]:
        """Each state's default initial value, as a number or an expression's text."""
        return _written(self._initial)

    @property
    def changes(self) -> dict[float, dict[str, float | str]]:
        """The parameters that take new values after each time, earliest first."""
        return {time: _written(values) for time, values in self._changes.items()}

    @property
    def breaks(self) -> tuple[float, ...]:
        """The times of the changes, for `solve`."""
        return tuple(self._changes)

    def replace(self, **fields: Any) -> "Model":
        """A copy with some of the constructor's arguments replaced."""
        check_known(fields, _FIELDS, "argument", "`replace`")
        return Model(**({field: getattr(self, field) for field in _FIELDS} | fields))

    def initial_state(self, args: Args = None) -> Any:
        """The default initial state under these parameters, as an array in state order."""
        if not self._initial:
            raise ValueError(f"{self.name} has no default initial state; give one.")
        given = self._given(args)
        values = [value(given) if callable(value) else value for value in self._initial.values()]
        return (jnp if is_traced(values) else np).asarray(values, dtype=float)

    def parameters_at(self, t: Any, args: Args = None) -> dict[str, Any]:
        """Every parameter in force at `t`. At a change's own time the earlier values hold."""
        given = self._given(args)
        current = dict(given)
        for time, values in self._changes.items():
            for name, value in values.items():
                later = value(given | {"t": t}) if callable(value) else value
                xp = jnp if is_traced((t, later, current[name])) else np
                current[name] = xp.where(xp.asarray(t) > time, later, current[name])[()]
        return current

    def flow_rates(self, t: Any, y: Any, args: Args = None) -> dict[str, Any]:
        """The rate of each flow, by name. `t` and `y` may be a solution's `ts` and `ys`."""
        if isinstance(y, Mapping):
            raise TypeError(f"{self.name}: the state must be an array of {', '.join(self.states)}.")
        y = y if isinstance(y, jax.Array) else as_real(y, "y")
        if y.shape[-1:] != (len(self.states),):
            raise ValueError(
                f"{self.name} has {len(self.states)} states ({', '.join(self.states)}), "
                f"but the state given has shape {y.shape}."
            )
        t = as_number(t, "t")
        values = self.parameters_at(t, args) | {"t": t}
        values |= {state: y[..., index] for index, state in enumerate(self.states)}
        shape = np.broadcast_shapes(y.shape[:-1], np.shape(t))
        return {name: self._flow_rate(name, values, shape) for name in self._rates}

    def __call__(self, t: Any, y: Any, args: Args = None) -> Array:
        """Inflow less outflow for each state. Parameters not in `args` take their defaults."""
        # Scalar sums and one stack compile faster than a scatter or a matrix product.
        terms: dict[str | None, list[Any]] = {state: [] for state in (*self.states, None)}
        for name, rate in self.flow_rates(t, y, args).items():
            terms[self._flows[name].target].append(rate)
            terms[self._flows[name].source].append(-rate)
        net = [functools.reduce(operator.add, terms[state] or [0.0]) for state in self.states]
        return jnp.stack(jnp.broadcast_arrays(*net), axis=-1)

    def _flow_rate(self, name: str, values: dict[str, Any], shape: tuple[int, ...]) -> Any:
        function = self._rates[name]
        if shape and not isinstance(function, Expression):
            # A user's function is written for one state, and may not broadcast.
            each = jnp.vectorize(lambda *row: function(dict(zip(values, row, strict=True))))
            rate = each(*values.values())
        else:
            rate = function(values)
        expected = ((), shape, np.shape(values["t"]), np.shape(values[self.states[0]]))
        if rate is None or np.shape(rate) not in expected:
            got = "None" if rate is None else f"shape {np.shape(rate)}"
            raise ValueError(
                f"{self.name}: the rate of flow {quoted(name)} must be one number, got {got}. "
                "For many values of a parameter, use `solve_batch`."
            )
        if np.shape(rate) == shape:
            return rate
        return (jnp if isinstance(rate, jax.Array) else np).broadcast_to(rate, shape)

    def _given(self, args: Args) -> dict[str, Any]:
        args = _mapping(args, "args")
        check_known(args, self._parameters, "parameter", self.name)
        values = self._parameters | args
        if missing := [name for name, value in values.items() if value is None]:
            raise ValueError(f"{self.name}: `args` needs a value for {', '.join(missing)}.")
        return {name: as_number(value, name) for name, value in values.items()}

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Model) and self._content == other._content)

    def __hash__(self) -> int:
        return self._hash

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A model cannot be changed; use `model.replace({name}=...)`.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A model cannot be changed; use `model.replace(...)`.")

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Model, **{field: getattr(self, field) for field in _FIELDS}), ()

    def __repr__(self) -> str:
        return (
            f"<Model {self.name}: states {', '.join(self.states)}; "
            f"parameters {', '.join(self._parameters) or 'none'}>"
        )


def _mapping(value: Any, place: str) -> dict[Any, Any]:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"`{place}` must be a mapping, got {quoted(value)}.")
    return dict(value or {})


def _names(names: Any, place: str) -> tuple[str, ...]:
    if isinstance(names, str | set | frozenset) or not isinstance(names, Iterable):
        raise TypeError(f"`{place}` must be a list of names, got {quoted(names)}.")
    seen: dict[str, None] = {}
    for name in names:
        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(
                f"`{place}`: {quoted(name)} is not a name. "
                "Use letters, digits and _, and do not begin with a digit."
            )
        if name == "t":
            raise ValueError(f"`{place}`: the name 't' is kept for the time.")
        if name in seen:
            raise ValueError(f"`{place}`: {quoted(name)} appears twice.")
        seen[name] = None
    return tuple(seen)


def _number(value: Any, place: str) -> float:
    if is_traced(value):
        raise TypeError(f"{place} is traced. Give values that vary through `args`.")
    try:
        number = float(as_real(value, place).item())
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{place} must be a finite number, got {quoted(value)}.")
    return number


def _defaults(parameters: Any) -> dict[str, float | None]:
    given = parameters if isinstance(parameters, Mapping) else {}
    return {
        name: None if given.get(name) is None else _number(given[name], f"The default of {name}")
        for name in _names(parameters, "parameters")
    }


def _quantity(value: Any, names: Iterable[str], place: str) -> float | Expression:
    if not isinstance(value, str | Expression):
        return _number(value, place)
    try:
        return Expression(str(value), names)
    except ExpressionError as error:
        raise ExpressionError(f"{place}: {error}") from None


def _rate(
    name: Any, flow: Any, states: tuple[str, ...], parameters: Iterable[str]
) -> Callable[[Mapping[str, Any]], Any]:
    place = f"Flow {quoted(name)}"
    if not isinstance(name, str) or not isinstance(flow, Flow):
        raise TypeError(f"`flows` must map names to Flow objects, got {name!r}: {quoted(flow)}.")
    ends = [end for end in (flow.source, flow.target) if end is not None]
    check_known(ends, states, "state", place)
    if callable(flow.rate) and not isinstance(flow.rate, Expression):
        return flow.rate
    rate = _quantity(flow.rate, [*states, *parameters], place)
    return rate if callable(rate) else Expression(repr(rate))


def _changes(
    changes: Any, parameters: Mapping[str, Any]
) -> dict[float, dict[str, float | Expression]]:
    checked = {}
    for time, values in _mapping(changes, "changes").items():
        time = _number(time, "The time of a change")
        place = f"The change at t = {time:g}"
        values = _mapping(values, f"changes[{time:g}]")
        check_known(values, parameters, "parameter", place)
        checked[time] = {
            name: _quantity(values[name], parameters, f"{place} of {name}")
            for name in sorted(values)
        }
    return dict(sorted(checked.items()))


def _written(values: Mapping[str, float | Expression]) -> dict[str, float | str]:
    return {name: str(value) if callable(value) else value for name, value in values.items()}


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return tuple((key, _frozen(item)) for key, item in value.items())
    return value
