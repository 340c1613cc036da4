"""A compartment model at order 1 as a random process, in which individuals move one by one.

The method is tau-leaping in two stages (Anderson, Koyama and Mattingly's weak trapezoidal rule).
With few individuals its bias is of first order in the step. It is written in NumPy: runs advance
side by side, and nothing compiles.
"""

import numbers
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from fracjax._numerics.arrays import as_real
from fracjax.models._cohorts import Cohorts
from fracjax.models._model import Args, Model
from fracjax.models._names import quoted

# The events that one individual may take part in, on average, during a step.
_EVENTS_PER_STEP = 0.05
_LEAST_STEPS, _MOST_STEPS = 200, 1_000_000
# A step is halved, so often at most, while time alone changes a rate by more than this share.
_HALVINGS, _STEADY = 10, 0.1
# Floats count exactly up to here.
_MOST_INDIVIDUALS = 2.0**53


class Runs(NamedTuple):
    """Outbreaks that differ by chance alone.

    Attributes:
        ts: The output times.
        ys: The states, of shape (runs, times, states).
        totals: How much each flow has carried since `t0`, of shape (runs, times, flows).
    """

    ts: np.ndarray
    ys: np.ndarray
    totals: np.ndarray


def stochastic_runs(
    model: Model,
    y0: Any,
    ts: Any,
    args: Args | Callable[[float], Args] = None,
    *,
    runs: int = 1000,
    seed: Any = 0,
    t0: float = 0.0,
    breaks: Iterable[float] = (),
    size: float = 1.0,
    impulses: Iterable[tuple[float, Callable[[float, np.ndarray], Any]]] = (),
) -> Runs:
    """Simulate a model at order 1, with each flow as the rate of a Poisson process.

    Each person draws their own dwell times. A dwell flow's name in a rate counts those who leave.

    Args:
        model: Any model of flows. No flow takes more from a state than it holds.
        y0: The initial state. Fractions of an individual are rounded at random.
        ts: The output times, ascending, none before `t0`.
        args: The parameters, or a function that gives them at a time.
        runs: How many outbreaks.
        seed: For `numpy.random.default_rng`. The same seed and number of runs give the same runs.
        t0: The initial time.
        breaks: Times at which to end a step, besides the model's own. Give both ends of a pulse
            that is shorter than 1/200 of the span.
        size: How many individuals one unit of a state stands for: the population, if states are
            shares of it.
        impulses: Times, each with a function of (t, states) that gives the new states of all runs.
    """
    if model.lags or not model.compartmental:
        what = "lags" if model.lags else "equations in place of flows"
        raise ValueError(f"{model.name} has {what}, so it is no process of individuals.")
    ts, y0 = np.atleast_1d(as_real(ts, "ts")).astype(float), as_real(y0, "y0").astype(float)
    if not isinstance(runs, numbers.Integral) or runs < 1:
        raise ValueError(f"`runs` must be a positive whole number, got {quoted(runs)}.")
    if ts.ndim != 1 or not ts.size or not (np.diff(ts, prepend=t0) >= 0).all() or ts[-1] == np.inf:
        raise ValueError("`ts` must be finite times in ascending order, none before `t0`.")
    if not 0 < size < np.inf:
        raise ValueError(f"`size` must be a positive number, got {quoted(size)}.")
    if y0.shape != (len(model.states),) or not ((y0 >= 0) & (y0 * size < _MOST_INDIVIDUALS)).all():
        raise ValueError(
            f"`y0` must hold a number of individuals, from 0 to 9e15, for each of "
            f"{', '.join(model.states)}; got {(y0 * size).tolist()}."
        )
    kind = _Dwelling if model.dwells else _Process
    process = kind(model, args, size, np.random.default_rng(seed), runs, t0)
    process.fill(t0, np.tile(y0 * size, (runs, 1)))
    ys, totals = (np.empty((runs, len(ts), len(part))) for part in (model.states, model.flows))
    impulses = list(impulses)
    stops = np.array([*model.breaks, *breaks, *(time for time, _ in impulses)], float)
    t, span = float(t0), ts[-1] - t0
    for stop in np.union1d(ts, stops[(stops >= t0) & (stops < ts[-1])]):
        while t < stop:
            t = process.advance(t, stop, span)
        here = slice(*(np.searchsorted(ts, stop, side) for side in ("left", "right")))
        ys[:, here], totals[:, here] = process.counts[:, None], process.carried[:, None]
        for change in (change for time, change in impulses if time == stop):
            process.fill(stop, size * np.maximum(change(stop, process.counts / size), 0))
    return Runs(ts, ys / size, totals / size)


class _Process:
    """The individuals in each state, and those that each flow has carried, with a row per run."""

    def __init__(
        self,
        model: Model,
        args: Any,
        size: float,
        generator: np.random.Generator,
        runs: int,
        t0: float,
    ):
        self.model, self.size, self.generator = model, size, generator
        self.counts = np.zeros((runs, len(model.states)))
        self.carried = np.zeros((runs, len(model.flows)))
        self.args = args if callable(args) else lambda t: args
        place = {state: index for index, state in enumerate(model.states)}
        self.ends = [
            (place.get(flow.source or ""), place.get(flow.target or ""))
            for flow in model.flows.values()
        ]

    def fill(self, t: float, amounts: np.ndarray) -> None:
        # One offset for all the states keeps both their means and a whole population.
        offsets = self.generator.random((len(amounts), 1))
        self.counts = np.diff(np.floor(np.cumsum(amounts, axis=1).round(6) + offsets), prepend=0)

    def rates(self, t: float, counts: np.ndarray) -> np.ndarray:
        by_name = self.model.flow_rates(t, counts / self.size, self.args(t))
        return self.size * np.stack(list(by_name.values()), axis=-1)

    def advance(self, t: float, stop: float, span: float) -> float:
        """Take one step towards `stop`, and return the time reached."""
        # At a break itself, the earlier rates still hold.
        just_after = t + 1e-9 * (stop - t)
        steps = np.ceil((stop - t) / self._longest_step(just_after, stop, span))
        half = (stop - t) / steps / 2
        self._leap(t, just_after, half)
        return stop if steps == 1 else t + 2 * half

    def _leap(self, t: float, just_after: float, half: float) -> None:
        first = self._checked(just_after, self.rates(just_after, self.counts))
        self._move(first * half)
        second = self._checked(t + half, self.rates(t + half, self.counts))
        self._move(np.maximum(2 * second - first, 0) * half)

    def _longest_step(self, t: float, stop: float, span: float) -> float:
        mean, occupied = self.counts.mean(axis=0), self.counts.any(axis=0)
        rates = self.rates(t, mean + np.eye(len(mean) + 1, len(mean), -1))
        # What one more individual in a state adds to the rates is its own rate of events.
        events = np.nan_to_num(np.abs(rates[1:] - rates[0])).sum(axis=1)
        fastest = events[occupied].max(initial=0)
        if fastest * span > _EVENTS_PER_STEP * _MOST_STEPS:
            state = self.model.states[int(np.argmax(events * occupied))]
            raise ValueError(
                f"{self.model.name}: at t = {t:g} each individual in {state} meets {fastest:.3g} "
                f"events per unit of time, which would take over {_MOST_STEPS:,} steps. Simulate a "
                "shorter span, or merge that state with the next."
            )
        step = min(stop - t, 1 / max(fastest / _EVENTS_PER_STEP, _LEAST_STEPS / span))
        for _ in range(_HALVINGS):
            change = np.abs(self.rates(t + step * (1 - 1e-9), mean) - rates[0])
            if not (change > _STEADY * rates[0] + 1e-3 / step).any():
                break
            step /= 2
        return step

    def _checked(self, t: float, rates: np.ndarray) -> np.ndarray:
        sound = (rates > -1e-9) & (rates < _MOST_INDIVIDUALS)
        if sound.all():
            return np.maximum(rates, 0)
        run, flow = np.argwhere(~sound)[0]
        state = ", ".join(map("{} = {:g}".format, self.model.states, self.counts[run] / self.size))
        raise ValueError(
            f"{self.model.name}: the flow {quoted(list(self.model.flows)[flow])} has the rate "
            f"{rates[run, flow] / self.size:g} at t = {t:g}, with {state:.200}. A rate of events "
            "must be finite and not negative; write a flow that can reverse as two."
        )

    def _move(self, expected: np.ndarray) -> None:
        events, left = self.generator.poisson(expected).astype(float), self.counts.copy()
        for moved, (source, target) in zip(events.T, self.ends, strict=True):
            if source is not None:
                np.minimum(moved, left[:, source], out=moved)
                left[:, source] -= moved
                self.counts[:, source] -= moved
            if target is not None:
                self.counts[:, target] += moved
        self.carried += events


class _Dwelling(_Process):
    """A process in which people keep their clocks. Each half of a step has three parts.

    Those whose time is up leave, the flows with a rate move people, and all who arrived are taken
    to have done so in its middle.
    """

    def __init__(self, model: Model, *others: Any):
        super().__init__(model, *others)
        assert model.dwelling is not None
        self.dwelling, t0 = model.dwelling, others[-1]
        self.dwelling.check(t0, self.args(t0))
        self.sources = np.array(self.dwelling.sources)
        self.outflows = np.flatnonzero([flow.dwell is not None for flow in model.flows.values()])
        self.cohorts = [
            Cohorts(jax.tree.map(itemgetter(k), alike), len(self.counts), self.generator)
            for alike in self.dwelling.distributions(self.args(t0))
            for k in range(len(alike.typical))
        ]
        self.speeds = np.array([1 / way.distribution.typical for way in self.cohorts])
        self.shares = self.dwelling.shares(t0, self.args(t0))

    def rates(self, t: float, counts: np.ndarray) -> np.ndarray:
        """For the length of a step, each dwell time is taken to be exponential."""
        return self._rates(t, counts, counts[..., self.sources] * self.shares * self.speeds)

    def _ways(self, state: int) -> list[Cohorts]:
        return [self.cohorts[k] for k in np.flatnonzero(self.sources == state)]

    def _enter(self, t: float, arrivals: np.ndarray) -> None:
        if ((shares := self.dwelling.shares(t, self.args(t))) != self.shares).any():
            self.dwelling.check(t, self.args(t))
        self.shares = shares
        for state in np.unique(self.sources):
            own = np.maximum(shares[self.sources == state], 0)
            split = self.generator.multinomial(arrivals[:, state].astype(np.int64), own / own.sum())
            for way, counts in zip(self._ways(state), split.T, strict=True):
                way.add(t, counts)

    def fill(self, t: float, amounts: np.ndarray) -> None:
        before = self.counts
        super().fill(t, amounts)
        for state in np.unique(self.sources):
            wanted, among = np.maximum(before - self.counts, 0)[:, state], before[:, state]
            for way in self._ways(state) if wanted.any() else ():
                held = way.counts.sum(axis=1)
                wanted, among = wanted - way.remove(wanted, among), among - held
        self._enter(t, np.maximum(self.counts - before, 0))

    def _leap(self, t: float, just_after: float, half: float) -> None:
        start = self.counts.copy()
        for part in (0, 1):
            events, now = np.zeros_like(self.carried), t + part * half
            leaving = self._leaving(now + half)
            rates = self._checked(just_after, self._rates(just_after, start, leaving / half))
            if part:
                second = self._checked(now, self._rates(now, self.counts, leaving / half))
                rates = np.maximum(2 * second - rates, 0)
            events[:, self.outflows] = leaving
            self._move_waiting(now + half / 2, rates * half, events)

    def _leaving(self, t: float) -> np.ndarray:
        return np.column_stack([way.leave(t) for way in self.cohorts])

    def _rates(self, t: float, counts: np.ndarray, leaving: np.ndarray) -> np.ndarray:
        given = t, counts / self.size, self.args(t)
        by_name = self.model.flow_rates(*given, outflows=leaving / self.size)
        return self.size * np.stack(list(by_name.values()), axis=-1)

    def _move_waiting(self, middle: float, expected: np.ndarray, events: np.ndarray) -> None:
        arrivals = np.zeros_like(self.counts)
        for flow in (*self.outflows, *np.setdiff1d(np.arange(len(self.ends)), self.outflows)):
            (source, target), moved = self.ends[flow], events[:, flow]
            if source not in self.sources:
                moved += self.generator.poisson(expected[:, flow])
            elif flow not in self.outflows:
                chances = np.minimum(expected[:, flow] / np.maximum(self.counts[:, source], 1), 1)
                moved += sum(way.thin(chances) for way in self._ways(source))
            if source is not None:
                np.minimum(moved, self.counts[:, source], out=moved)
                self.counts[:, source] -= moved
            if target is not None:
                arrivals[:, target] += moved
        self.counts += arrivals
        self.carried += events
        self._enter(middle, arrivals)
