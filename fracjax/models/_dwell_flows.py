"""The flows of a model that has dwell times: along a solution, and when nothing changes."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fracjax._numerics.arrays import library
from fracjax._operators.distributions import Distribution
from fracjax._solver.dwelling import SHARE_TOLERANCE, Movement
from fracjax.models._dwell import Dwell
from fracjax.models._evaluation import Evaluator
from fracjax.models._expression import Expression
from fracjax.models._names import quoted

# A competing rate that reads a dwell flow makes the steady rates a fixed point.
_ITERATIONS = 24

Values = Mapping[str, Any]


class DwellFlows:
    """Its *outflows* are those flows, for each group in turn, along the last axis of an array.

    Args:
        numbers: For each such flow as it is written, its dwell time's numbers and its `share`.
    """

    def __init__(self, evaluator: Evaluator, numbers: Mapping[str, Mapping[str, Expression]]):
        self.evaluator, self.numbers = evaluator, numbers
        flows, members = evaluator.flows, evaluator.members
        self.dwells: dict[str, Dwell] = {name: flows[name].dwell for name in numbers}  # type: ignore[misc]
        self.names = [own for name in numbers for own in members(name)]
        self.sources = np.concatenate([evaluator.sources(name) for name in numbers])
        #: The flows with a rate that take people from those states.
        self.competing = [
            name for name in evaluator.rates if np.isin(evaluator.sources(name), self.sources).any()
        ]
        taken_from = [place for name in self.competing for place in evaluator.sources(name)]
        self.contested = np.intersect1d(self.sources, taken_from).astype(int)
        self._together = self.sources[:, None] == self.sources
        rates = [evaluator.rates[name] for name in self.competing]
        self._is_circular = any(
            not isinstance(rate, Expression) or rate.names & {*numbers, *self.names}
            for rate in rates
        )

    def _numbers(self, values: Values, wanted: Any) -> dict[str, dict[str, Any]]:
        """For each written flow, these of its numbers, with its groups along the last axis."""
        evaluator = self.evaluator
        y = np.zeros((*np.shape(values["t"]), len(evaluator.states)))
        scope = evaluator.scope(values, y)
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        return {
            name: {
                key: evaluator.flat(evaluator.rate(name, number, scope, shape))
                for key, number in own.items()
                if wanted(key)
            }
            for name, own in self.numbers.items()
        }

    def distributions(self, values: Values) -> list[Distribution]:
        """Neighbours of one kind are joined, so that their transform is compiled once."""
        numbers = self._numbers(values, lambda key: key != "share")
        each = (self.dwells[name].at(own) for name, own in numbers.items())
        return [
            jax.tree.map(lambda *parts: _joined(parts), *alike)
            for _, alike in itertools.groupby(each, type)
        ]

    def shares(self, values: Values) -> Any:
        numbers = self._numbers(values, lambda key: key == "share")
        return _joined([own["share"] for own in numbers.values()])

    def check(self, values: Values) -> None:
        for name, own in self._numbers(values, lambda key: key != "share").items():
            try:
                self.dwells[name].check(own)
            except ValueError as error:
                raise ValueError(f"The dwell time of the flow {quoted(name)}: {error}") from None
        self.check_shares(np.asarray(self.shares(values)))

    def check_shares(self, shares: np.ndarray) -> None:
        """Those that are NaN are not known yet."""
        for own, source in zip(self._together, self.sources, strict=True):
            if abs(shares[own].sum() - 1) > SHARE_TOLERANCE or shares[own].min() < -SHARE_TOLERANCE:
                got = ", ".join(map("{} = {:.10g}".format, np.array(self.names)[own], shares[own]))
                raise ValueError(
                    f"The shares of the dwell flows out of {self.evaluator.states[source]} must "
                    f"add to 1, and none may be negative; got {got}. Write them as p and 1 - p."
                )

    def named(self, outflows: Any) -> dict[str, Any]:
        """Each written flow's part of the outflows, whose last axes are the strata."""
        found, first = {}, 0
        for name in self.numbers:
            count = len(self.evaluator.members(name))
            found[name] = self.evaluator.shaped(name, outflows[..., first : first + count])
            first += count
        return found

    def _hazards(self, values: Values, y: Any, past: Any, named: Values, least: Any) -> dict:
        """Each competing rate for one person. An empty state is taken to hold the `least`."""
        evaluator, xp, found = self.evaluator, library(y, least), {}
        for name in self.competing:
            places = evaluator.sources(name)
            is_source = np.isin(np.arange(y.shape[-1]), places)
            filled = xp.where(is_source, xp.sqrt(xp.where(is_source, y, 0) ** 2 + least**2), y)
            rate = evaluator.arrays(values, filled, past, named, [name])[name]
            found[name] = rate / evaluator.shaped(name, filled[..., places])
        return found

    def movement(self, values: Values, y: Any, past: Any, outflows: Any) -> Movement:
        evaluator, named = self.evaluator, self.named(outflows)
        # Smooth, so that the solver finds no switch; and above the error of an emptied state.
        precision = jnp.finfo(y.dtype)
        size = jax.lax.stop_gradient(jnp.sqrt(jnp.sum(y * y)))
        least = float(precision.eps) ** 0.75 * size + float(precision.tiny) ** 0.4
        hazards = self._hazards(values, y, past, named, least)
        others = [name for name in evaluator.rates if name not in hazards]
        arrays = evaluator.arrays(values, y, past, named, others) | named
        for name, hazard in hazards.items():
            arrays[name] = hazard * evaluator.shaped(name, y[evaluator.sources(name)])
        entering = evaluator.net(arrays, leaving=False)[self.sources]
        return Movement(evaluator.net(arrays), entering, -evaluator.net(hazards, entering=False))

    def steady(self, values: Values, y: Any, past: Any, growth: Any) -> Any:
        """The outflows when people have always entered at a rate that grows like exp(growth · t).

        With s the sum of `growth` and the hazard, a share p leaves at the rate p ĝ(s) for each
        entrant, and the state holds Σ p (1 − ĝ(s))/s.
        """
        xp = library(y, growth, *values.values())
        distributions, shares = self.distributions(values), self.shares(values)
        least = float(jnp.finfo(y.dtype).tiny) ** 0.4
        ends = np.cumsum([each.typical.shape[-1] for each in distributions])[:-1]

        def improved(outflows: Any) -> Any:
            s = xp.zeros(len(self.sources)) + xp.asarray(growth)[..., None]
            if hazards := self._hazards(values, y, past, self.named(outflows), least):
                s = s - self.evaluator.net(hazards, entering=False, xp=xp)[..., self.sources]
            parts = zip(distributions, xp.split(s, ends, axis=-1), strict=True)
            stays = _joined([each.discounted_mean(own) for each, own in parts])
            held = xp.sum(xp.where(self._together, (shares * stays)[..., None, :], 0), axis=-1)
            return y[..., self.sources] * shares * (1 - s * stays) / held

        with np.errstate(all="ignore"):
            outflows = improved(xp.zeros((*y.shape[:-1], len(self.sources))))
            if not self._is_circular:
                return outflows
            if xp is jnp:
                return jax.lax.fori_loop(0, _ITERATIONS, lambda _, x: improved(x), outflows)
            for _ in range(_ITERATIONS):
                outflows = improved(outflows)
            return outflows


def _joined(parts: Any) -> Any:
    xp, shape = library(*parts), np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return xp.concatenate([xp.broadcast_to(x, (*shape, x.shape[-1])) for x in parts], axis=-1)
