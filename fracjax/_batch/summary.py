"""`summarize_batch`: a batch too large to keep, reduced as it is solved."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fracjax._batch.devices import DEFAULT_MAX_MEMORY
from fracjax._batch.members import checked_axes
from fracjax._batch.quantiles import QuantileSketch
from fracjax._batch.solve import Batch, Progress, raise_first_failure
from fracjax._jax.tracing import under_trace
from fracjax._numerics.arrays import as_real, is_traced
from fracjax._operators.symbols import Operator
from fracjax._solver.options import DEFAULT_MAX_STEPS
from fracjax._solver.peaks import Watch, linear_weights
from fracjax._solver.request import check_call
from fracjax.methods._base import Outcome

_OPTIONS: dict[str, Any] = {"t0": 0.0, "max_steps": DEFAULT_MAX_STEPS} | dict.fromkeys(
    ["method", "rtol", "atol", "breaks", "dy0", "events", "delays", "history", "d2y0", "d3y0"]
)


@dataclasses.dataclass(frozen=True, eq=False)
class BatchSummary:
    """The result of `summarize_batch`, in NumPy arrays. A member that failed is NaN throughout.

    Attributes:
        peak: Like `y0`, with a row per member: each component's largest value from `t0` to the last
            output time. It is read off the solver's steps, whatever the output times. With a
            paper's method, or `outputs` that are not linear in the states, it is read at `ts`.
        peak_time: Likewise, the time at which it has that value.
        final: Likewise, the state at the latest output time.
        quantiles: Like `y0`, with leading axes of levels and of times: over the members that
            succeeded. Exact up to 4,096 members; for a million, within about 0.1% in rank.
        status: Each member's `Status` code.
        t_reached: Each member's last output time, or the time at which it failed.
    """

    peak: Any
    peak_time: Any
    final: Any
    quantiles: Any
    status: np.ndarray
    t_reached: np.ndarray

    @property
    def success(self) -> np.ndarray:
        """Whether each member reached every output time within its tolerance."""
        return self.status == 0


def summarize_batch(
    f: Callable[[Any, Any, Any], Any],
    y0: Any,
    ts: Any,
    operator: Operator,
    args: Any = None,
    *,
    over: Sequence[str] = ("args",),
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    throw: bool = True,
    max_memory: float = DEFAULT_MAX_MEMORY,
    progress: Progress | None = None,
    quick_start: bool = False,
    outputs: Callable[[Any], Any] | None = None,
    **options: Any,
) -> BatchSummary:
    """Like `solve_batch`, but keep only peaks, final states and quantiles. It cannot be traced.

    Args:
        quantiles: The levels, from 0 to 1. With none, a large batch runs faster.
        outputs: What to summarise in place of the states, such as their sum. It takes NumPy arrays
            like `y0`, with leading axes of members and of times, and returns one array with those.
        **options: The other options of `solve`.
    """
    if unknown := sorted(options.keys() - _OPTIONS.keys()):
        raise TypeError(f"summarize_batch has no option `{unknown[0]}`.")
    levels = as_real(quantiles, "quantiles").reshape(-1)
    if not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"`quantiles` must lie from 0 to 1, got {quantiles!r}.")
    over = checked_axes(over)
    call = check_call(f, y0, ts, operator, args, over=over, **(_OPTIONS | options))
    times = call.inputs.ts
    if under_trace() or is_traced(call.inputs):
        raise TypeError("summarize_batch cannot run under `jit` or `grad`; use solve_batch there.")
    if call.inputs.extras and any(event.stop for event in call.inputs.extras.events):
        raise ValueError(
            "A summary needs whole trajectories, so no event may `stop`; use solve_batch."
        )
    if call.layout.is_complex or not times.size:
        raise ValueError("A summary needs a real `y0` and at least one time in `ts`.")

    layout, weights = call.layout, None
    unflatten, width = layout.unflatten, layout.size

    def quantities(ys: np.ndarray) -> np.ndarray:
        if outputs is None:
            return ys[..., :width]
        return np.reshape(outputs(layout.unflatten(ys)), (len(ys), times.size, width))

    if outputs is not None:
        shape = _shape_of(outputs, unflatten(np.ones((1, times.size, width))), times.size)
        unflatten, width = lambda flat: flat.reshape((*flat.shape[:-1], *shape)), math.prod(shape)
        weights = linear_weights(quantities, layout.size, times.size)
    watch = Watch.of(call, weights, exact=outputs is None or weights is not None)
    batch = Batch(watch.call, over, max_memory, progress, quick_start)

    def read(_: np.ndarray, outcome: Outcome) -> tuple[tuple, Any]:
        every, solved = np.asarray(outcome.ys), np.asarray(outcome.status) == 0
        ys = quantities(every[:, watch.places])
        found = *watch.peaks(every, ys), ys[:, latest]
        rows = [np.where(solved[:, None], x, np.nan) for x in found]
        kept = ys.reshape(len(ys), -1)[solved] if levels.size else None
        return (*rows, np.array(outcome.status), np.array(outcome.t_reached)), kept

    def gather(rows: np.ndarray | None) -> None:
        if rows is not None:
            sketch.add(rows)

    sketch, latest = QuantileSketch(times.size * width), np.argmax(times)
    *states, status, t_reached = batch.run(read, gather)
    states.append(sketch.quantiles(levels).reshape(levels.size, times.size, width))
    peak, peak_time, final, bands = map(unflatten, states)
    summary = BatchSummary(peak, peak_time, final, bands, status, t_reached)
    if throw:
        raise_first_failure(summary)
    return summary


def _shape_of(outputs: Any, one_member: Any, times: int) -> tuple[int, ...]:
    """Of what `outputs` gives for one member at one time."""
    if not callable(outputs):
        raise TypeError(f"`outputs` must be a function of the states, got {outputs!r}.")
    with np.errstate(all="ignore"):
        shape = np.shape(outputs(one_member))
    if shape[:2] != (1, times):
        raise ValueError(
            "`outputs` must return one array that keeps the axes of members and of times. For 1 "
            f"member at {times} times its shape is {shape}."
        )
    return shape[2:]
