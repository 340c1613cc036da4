"""What `solve` returns."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fracjax._jax.settings import own_settings
from fracjax._jax.tracing import is_tracer
from fracjax._numerics.arrays import is_traced
from fracjax._numerics.status import Status
from fracjax._solver.inputs import Inputs
from fracjax._solver.options import log_range
from fracjax._solver.request import Request, Structure, checked_times
from fracjax._solver.state import StateLayout
from fracjax.methods._base import Method, Problem, Settings
from fracjax.methods._radau import Radau


def method_of(inputs: Inputs) -> Method:
    return Radau() if inputs.method is None else inputs.method


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["problem", "method"],
    meta_fields=["layout", "settings"],
)
@dataclasses.dataclass(frozen=True)
class TracedProblem:
    """A request with its function traced, so that it holds no value of an enclosing trace."""

    problem: Problem
    method: Method
    layout: StateLayout
    settings: Settings

    @classmethod
    def of(cls, inputs: Inputs, structure: Structure) -> "TracedProblem":
        problem = inputs.problem(structure.f, structure.layout)
        return cls(problem, method_of(inputs), structure.layout, structure.settings)


@functools.partial(jax.jit, static_argnames=("what", "wanted_range"))
def _read(
    source: Request | TracedProblem,
    data: Any,
    t_reached: Array,
    t: Array,
    what: str,
    wanted_range: int,
) -> Any:
    traced = (
        TracedProblem.of(source.unpack(), source.structure)
        if isinstance(source, Request)
        else source
    )
    settings = traced.settings._replace(log_range=max(traced.settings.log_range, wanted_range))
    problem, ts = traced.problem, t.reshape(-1)
    inside = (ts >= problem.t0) & (ts <= t_reached)
    with own_settings():
        read = getattr(traced.method, what)
        rows = read(problem, settings, data, jnp.where(inside, ts, problem.t0))
    rows = jnp.where(inside[:, None], rows, jnp.nan)
    return traced.layout.unflatten(rows.reshape(*t.shape, problem.y0.size))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of `solve` or `solve_batch`. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        ts: The output times, as given.
        ys: Like `y0`, with one leading row per output time. NaN from a failure on.
        t_reached: The last output time, or the time at which the solve failed or was stopped.
        stats: Counts of the work done, by name.
    """

    ts: Any
    ys: Any
    t_reached: Array
    stats: dict[str, Array]
    _code: Array
    _source: Request | TracedProblem | None
    _data: Any
    _event_times: tuple[Array, ...] = ()
    _outflows: Any = None
    _peaks: Any = None

    @property
    def peak(self) -> Any:
        """Like `y0`: each component's greatest value from `t0` to the last output time.

        The default method reads it off its steps, to the tolerance; others read it at `ts`. It is
        None unless `solve` was given `peaks=True`.
        """
        return self._peaks and self._peaks[0]

    @property
    def peak_time(self) -> Any:
        """Likewise, the time at which it has that value."""
        return self._peaks and self._peaks[1]

    @property
    def outflows(self) -> Any:
        """For a model with dwell times, the rate of each such flow (the last axis); else None.

        Pass them to `Model.flow_rates`. They are less accurate than the states, which sum them.
        """
        return self._outflows

    @property
    def event_times(self) -> tuple[Any, ...]:
        """For each event, the times at which it fired. They have derivatives.

        Under a trace, and in a batch where members differ, NaN fills the rest of each array.
        """
        return tuple(
            times
            if is_tracer(times)
            else times[..., : np.isfinite(np.asarray(times)).sum(axis=-1).max()]
            for times in self._event_times
        )

    @property
    def status(self) -> Any:
        """A `Status`; under a trace or for a batch, an array of their codes."""
        if is_tracer(self._code) or self._code.ndim:
            return self._code
        return Status(int(self._code))

    @property
    def success(self) -> Any:
        """Whether the solve reached every output time within its tolerance."""
        return self.status == int(Status.SUCCESS)

    def evaluate(self, t: Any) -> Any:
        """The solution at a time, or at a list of times, from `t0` to `t_reached`.

        The default method solves again to do so, which is what makes it accurate close to `t0`
        too: pass all the times in one call. Under a trace, a time outside the span gives NaN.
        """
        return self._at(t, "evaluate")

    def residual(self, t: Any) -> Any:
        """D y − f(t, y) for the computed solution, at a time or a list of times in the span."""
        return self._at(t, "residual")

    def _at(self, t: Any, what: str) -> Any:
        source = self._source
        if source is None or self._code.ndim:
            raise ValueError(
                f"`{what}` takes a single solve with at least one output time. For a batch, add "
                f"the times to `ts`, or call `{what}` inside the function given to `vmap`."
            )
        t, wanted_range = checked_times(t, "t"), 0
        if isinstance(source, Request) and not is_traced((source, t, self.t_reached)):
            inputs = source.unpack(on_host=True)
            end = np.asarray(self.t_reached)
            if np.any(t < inputs.t0) or np.any(t.astype(end.dtype) > end):
                raise ValueError(f"`t` must lie in the solved span, {inputs.t0} to {end}, got {t}.")
            wanted_range = log_range(inputs.t0, np.append(t, inputs.ts), inputs.breaks)
        elif is_traced(t):
            wanted_range = log_range(0.0, t, None)
        return _read(source, self._data, self.t_reached, t, what, wanted_range)

    def __repr__(self) -> str:
        status = self.status
        shown = status.name if isinstance(status, Status) else status
        return f"Solution(status={shown}, ys of shape {jax.tree.map(jnp.shape, self.ys)})"
