"""Compartment models: states and the named flows between them."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._numerics.arrays import as_real, is_traced
from fracjax._solver.dwelling import Dwelling, Movement
from fracjax.models._dwell_flows import DwellFlows
from fracjax.models._equations import as_flows
from fracjax.models._evaluation import Evaluator
from fracjax.models._expression import Expression, as_number
from fracjax.models._flow import Flow
from fracjax.models._names import check_known, quoted
from fracjax.models._parser import ExpressionError
from fracjax.models._reading import (
    as_mapping,
    as_names,
    check_flow,
    read_changes,
    read_defaults,
    read_dwell,
    read_flow,
    read_initial,
    read_rate,
)
from fracjax.models._strata import Groups, Stratum

MAX_STATES = 1_000
MAX_FLOWS = 10_000

Args = Mapping[str, Any] | None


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
        strata: Each `Stratum`, by name. Every state and flow then has a copy for each group, such
            as `I_young`, and so has a parameter or an initial value that is given as a list.
        compartmental: False for what `from_equations` makes, whose states count nobody.

    Attributes:
        states: With strata, each compartment's groups in turn.
        compartments: The states as they were written.
        groups: The groups of all the strata.
    """

    states: tuple[str, ...]
    compartments: tuple[str, ...]
    groups: Groups
    infected: tuple[str, ...] | None
    name: str
    citation: str
    compartmental: bool
    _flows: dict[str, Flow]
    _evaluator: Evaluator
    _dwell_flows: DwellFlows | None
    _lags: tuple[Expression, ...]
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
        strata: Mapping[str, Stratum] | None = None,
        compartmental: bool = True,
    ):
        compartments, flows = as_names(states, "states"), as_mapping(flows, "flows")
        groups = Groups(as_mapping(strata, "strata"))
        for kind, count, limit in (
            ("states", len(compartments) * math.prod(groups.shape), MAX_STATES),
            ("flows", len(flows) * math.prod(groups.shape), MAX_FLOWS),
        ):
            if not 1 <= count <= limit:
                raise ValueError(f"A model needs from 1 to {limit:,} {kind}, got {count:,}.")
        states = as_names(
            [state for each in compartments for state in groups.names(each)], "states"
        )
        defaults, ends = read_defaults(parameters, groups), dict.fromkeys([*compartments, *states])
        if shared := [state for state in ends if state in defaults]:
            raise ValueError(f"{quoted(shared[0])} is both a state and a parameter.")
        if infected is not None:
            infected = as_names(infected, "infected")
            check_known(infected, compartments, "state", "`infected`")
        names = [*ends, *defaults, *groups.families([*defaults, *states])]
        functions = ["lag", *groups.functions]
        for key, flow in flows.items():
            check_flow(key, flow, ends)
        each = [
            pair
            for key, flow in flows.items()
            for pair in read_flow(key, flow, compartments, groups).items()
        ]
        if len(dict(each)) < len(each):
            raise ValueError("`flows`: one has the name that a group gives to another. Rename it.")
        dwells = {k: read_dwell(k, x, defaults, groups) for k, x in flows.items() if x.dwell}
        outflows = [*dwells, *(key for key, flow in each if flow.dwell)]
        if taken := [key for key in outflows if key in (*names, "t")]:
            raise ValueError(
                f"Flow {quoted(taken[0])} has the name of a state or a parameter. Rename it, since "
                "a dwell flow's name can stand in a rate."
            )
        rates = {
            key: read_rate(key, flow, [*names, *outflows], functions)
            for key, flow in flows.items()
            if key not in dwells
        }
        used = {own for numbers in dwells.values() for x in numbers.values() for own in x.names}
        evaluator = Evaluator(str(name), groups, compartments, flows, rates, defaults, used)
        if lagged := evaluator.lagged & {*outflows}:
            raise ValueError(f"A lag cannot read the dwell flow {quoted(min(lagged))}.")
        vars(self).update(
            states=states,
            compartments=compartments,
            groups=groups,
            infected=infected,
            name=str(name),
            citation=str(citation),
            compartmental=bool(compartmental),
            _flows=dict(each),
            _evaluator=evaluator,
            _dwell_flows=DwellFlows(evaluator, dwells) if dwells else None,
            _lags=tuple(_lag(text, defaults) for text in evaluator.lags),
            _parameters=defaults,
            _initial=read_initial(initial, compartments, groups, defaults),
            _changes=read_changes(changes, defaults),
        )
        if changing := self.timeless.keys() & {k for new in self._changes.values() for k in new}:
            first = min(changing)
            raise ValueError(
                f"{first} is within {self.timeless[first]}, so it cannot change with time."
            )
        if self._dwell_flows is not None:
            unknown = dict.fromkeys([*defaults, "t"], np.nan)
            self._dwell_flows.check_shares(self._dwell_flows.shares(unknown))
        content = _frozen(self.arguments)
        vars(self).update(_content=content, _hash=hash(content))

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, Any] | Callable[[Any, Any, Any], Any],
        parameters: Mapping[str, Any] | Iterable[str] = (),
        initial: Mapping[str, Any] | None = None,
        *,
        states: Iterable[str] | None = None,
        **others: Any,
    ) -> "Model":
        """A model of what is no flow between compartments, such as a drug's kinetics. It has no R0.

        `equations` gives each state's right-hand side as an expression; or is a function
        f(t, y, args), of an array of the `states` and a dictionary of the parameters.
        """
        if states is None:
            states = (initial or ()) if callable(equations) else as_mapping(equations, "equations")
        states = as_names(states, "states")
        return cls(
            states, as_flows(equations, states), parameters, initial, compartmental=False, **others
        )

    @property
    def arguments(self) -> dict[str, Any]:
        """What the constructor would make this model from."""
        written = {"states": self.compartments, "flows": dict(self._evaluator.flows)}
        names = "parameters", "initial", "changes", "infected", "name", "citation", "compartmental"
        return (
            written
            | {name: getattr(self, name) for name in names}
            | {"strata": dict(self.groups.strata)}
        )

    @property
    def expressions(self) -> dict[str, Expression | None]:
        """The rate of each flow as it was written; None for a Python function or a dwell time."""
        rates = {name: self._evaluator.rates.get(name) for name in self._evaluator.flows}.items()
        return {name: rate if isinstance(rate, Expression) else None for name, rate in rates}

    @property
    def dwells(self) -> dict[str, dict[str, Expression]]:
        """For each flow with a dwell time, as it was written, those numbers and its `share`."""
        numbers = self._dwell_flows.numbers if self._dwell_flows else {}
        return {name: dict(own) for name, own in numbers.items()}

    @property
    def dwelling(self) -> Dwelling | None:
        """How `solve` reads the dwell times; None without any."""
        if (flows := self._dwell_flows) is None:
            return None

        def values(t: Any, args: Args) -> dict[str, Any]:
            return self.parameters_at(t, args) | {"t": t}

        def movement(t: Any, y: Any, past: Any, outflows: Any, args: Args) -> Movement:
            return flows.movement(*self._checked(t, y, args, past), past, outflows)

        return Dwelling(
            tuple(flows.sources.tolist()),
            tuple(flows.contested.tolist()),
            lambda args: flows.distributions(values(0.0, args)),
            lambda t, args: flows.shares(values(t, args)),
            movement,
            lambda t, args: flows.check(values(t, args)),
        )

    @property
    def lags(self) -> tuple[str, ...]:
        """The second argument of each `lag(x, tau)` in the rates."""
        return self._evaluator.lags

    @property
    def lagged(self) -> set[str]:
        """The parameters that stand within a lag, in either argument."""
        return self._parameters_in(self._evaluator.lagged.union(*(lag.names for lag in self._lags)))

    @property
    def timeless(self) -> dict[str, str]:
        """The parameters that cannot change with time, each with what it stands within."""
        numbers = (x for own in self.dwells.values() for key, x in own.items() if key != "share")
        in_dwells = self._parameters_in({name for number in numbers for name in number.names})
        return dict.fromkeys(in_dwells, "a dwell time") | dict.fromkeys(self.lagged, "a lag")

    def _parameters_in(self, names: set[str]) -> set[str]:
        families = self.groups.families(self._parameters).items()
        names |= {
            own for name, axes in families if name in names for own in self.groups.names(name, axes)
        }
        return names & self._parameters.keys()

    def delays(self, args: Args = None) -> list[Any]:
        """The values of the `lags`. Pass this function to `solve` as `delays`."""
        given = self._given(args)
        return [lag(given) for lag in self._lags]

    @property
    def flows(self) -> dict[str, Flow]:
        """Each flow, by name; with strata, each group's."""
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
        check_known(fields, arguments := self.arguments, "argument", "`replace`")
        return Model(**(arguments | fields))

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

    def flow_rates(
        self, t: Any, y: Any, args: Args = None, past: Any = None, *, outflows: Any = None
    ) -> dict[str, Any]:
        """The rate of each flow, by name. `t` and `y` may be a solution's `ts` and `ys`.

        A model with `lags` needs `past`, the state at each of them. One with dwell times needs the
        solution's `outflows`.
        """
        return self._evaluator.by_flow(self._arrays(t, y, args, past, outflows))

    def steady_rates(
        self, t: Any, y: Any, args: Args = None, growth: Any = 0.0, past: Any = None
    ) -> dict[str, Any]:
        """The `flow_rates` if the state has always been y, and the parameters those of time t.

        With a `growth` rate, the states with a dwell time have instead grown exponentially.
        With a `past`, lags read that.
        """
        past, outflows = [y] * len(self.lags) if past is None else past, None
        if self._dwell_flows is not None:
            outflows = self._dwell_flows.steady(*self._checked(t, y, args, past), past, growth)
        return self.flow_rates(t, y, args, past, outflows=outflows)

    def __call__(self, t: Any, y: Any, args: Args = None, past: Any = None) -> Array:
        """Inflow less outflow for each state. Parameters not in `args` take their defaults."""
        return self._evaluator.net(self._arrays(t, y, args, past, None))

    def _arrays(self, t: Any, y: Any, args: Args, past: Any, outflows: Any) -> dict[str, Any]:
        values, y = self._checked(t, y, args, past)
        if self._dwell_flows is None:
            return self._evaluator.arrays(values, y, past)
        if outflows is None:
            raise ValueError(
                f"{self.name} has dwell times, so its rates depend on the past. Pass the model "
                "itself to `solve`, and the solution's `outflows` to `flow_rates`."
            )
        named = self._dwell_flows.named(outflows)
        arrays = self._evaluator.arrays(values, y, past, named) | named
        return {name: arrays[name] for name in self._evaluator.flows}

    def _checked(self, t: Any, y: Any, args: Args, past: Any) -> tuple[dict[str, Any], Any]:
        """The parameters with the time, and the state as an array."""
        if self.lags and past is None:
            raise ValueError(f"{self.name} has lags. Pass `delays=model.delays` to `solve`.")
        if isinstance(y, Mapping):
            raise TypeError(f"{self.name}: the state must be an array of {', '.join(self.states)}.")
        y = y if isinstance(y, jax.Array) else as_real(y, "y")
        if y.shape[-1:] != (len(self.states),):
            raise ValueError(
                f"{self.name} has {len(self.states)} states ({', '.join(self.states)}), "
                f"but the state given has shape {y.shape}."
            )
        t = as_number(t, "t")
        return self.parameters_at(t, args) | {"t": t}, y

    def _given(self, args: Args) -> dict[str, Any]:
        args = as_mapping(args, "args")
        if self.groups.strata and (families := self.groups.families(self._parameters)):
            for name in args.keys() & families.keys():
                names, values = (
                    self.groups.names(name, families[name]),
                    as_real(args.pop(name), name),
                )
                if values.size != len(names):
                    raise ValueError(
                        f"{self.name}: `{name}` needs {len(names)} values, one for each group."
                    )
                args |= zip(names, values.ravel(), strict=True)
        check_known(args, self._parameters, "parameter", self.name)
        values = self._parameters | args
        if missing := [name for name, value in values.items() if value is None]:
            raise ValueError(f"{self.name}: `args` needs a value for {', '.join(missing)}.")
        return {name: as_number(value, name) for name, value in values.items()}

    def _functions(self) -> list[Callable]:
        """The rates that are Python's, whose globals a solve must watch."""
        return [rate for rate in self._evaluator.rates.values() if not isinstance(rate, Expression)]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Model) and self._content == other._content)

    def __hash__(self) -> int:
        return self._hash

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A model cannot be changed; use `model.replace({name}=...)`.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A model cannot be changed; use `model.replace(...)`.")

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(Model, **self.arguments), ()

    def __repr__(self) -> str:
        return (
            f"<Model {self.name}: states {', '.join(self.states)}; "
            f"parameters {', '.join(self._parameters) or 'none'}>"
        )


def _lag(text: str, parameters: Iterable[str]) -> Expression:
    try:
        return Expression(text, parameters)
    except ExpressionError:
        raise ExpressionError(
            f"The lag {quoted(text)} must be one constant: a number, or an expression of "
            "parameters that all groups share."
        ) from None


def _written(values: Mapping[str, float | Expression]) -> dict[str, float | str]:
    return {name: str(value) if callable(value) else value for name, value in values.items()}


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return tuple((key, _frozen(item)) for key, item in value.items())
    return value
