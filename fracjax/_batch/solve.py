"""`solve_batch`: many initial value problems that differ in their numbers."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fracjax._batch.chunks import Chunk, Dealer, joined
from fracjax._batch.derivatives import solve_traced
from fracjax._batch.devices import DEFAULT_MAX_MEMORY, limit_of, placed
from fracjax._batch.members import Members, checked_axes, mesh_order, split_members
from fracjax._jax.tracing import under_jit
from fracjax._numerics.arrays import is_traced
from fracjax._numerics.status import SolveError, Status
from fracjax._operators.symbols import Operator
from fracjax._solver.events import Event
from fracjax._solver.options import DEFAULT_MAX_STEPS
from fracjax._solver.request import Call, Request, check_call
from fracjax._solver.solution import Solution
from fracjax._solver.solve import as_given, call_with_request, without_rough_answers
from fracjax.methods._base import Method, Outcome

Progress = Callable[[int, int], Any]


class Batch:
    """A call of `solve_batch`, checked."""

    def __init__(
        self, call: Call, over: tuple[str, ...], max_memory: Any, progress: Any, quick_start: bool
    ):
        if not isinstance(max_memory, numbers.Real) or not float(max_memory) > 0:
            raise ValueError(
                f"`max_memory` must be a positive number of bytes, got {max_memory!r}."
            )
        if progress is not None and not callable(progress):
            raise TypeError(f"`progress` must be a function of (done, total), got {progress!r}.")
        self.call, self.columns = split_members(call, over)
        self.count = len(self.columns[0])
        if not self.count:
            raise ValueError("The batch is empty: the arrays that `over` names have no rows.")
        self._max_memory, self._progress = limit_of(max_memory), progress
        self._quick_start, layout = quick_start, call.layout
        #: The shape of one member's flat trajectory.
        self.shape = (call.inputs.ts.size, layout.width)

    @property
    def is_traced(self) -> bool:
        # A program can be being compiled though no argument is traced.
        return (
            under_jit() or self.call.f.holds_tracer or is_traced((self.call.inputs, self.columns))
        )

    def run_traced(self) -> Outcome:
        def run(shared: Request) -> Outcome:
            return solve_traced(Members(shared, self.columns), self._max_memory)

        return call_with_request(run, self.call)[1]

    @property
    def dealer(self) -> Dealer:
        return Dealer.of(self.count, self.shape, self._max_memory, self._quick_start)

    def run(
        self, read: Callable[[np.ndarray, Outcome], tuple], gather: Callable, to_host: bool = True
    ) -> Any:
        """`read` takes some members' indices and outcomes, in any thread, and returns two things.

        The first has a row for each member, and is returned for all. `gather` takes the second.
        """
        order, parts = mesh_order(self.call, self.columns), []

        def solve(chunk: Chunk) -> tuple:
            return read(chunk.index[: chunk.count], chunk.unpadded(chunk.solve(), to_host))

        def run_chunks(shared: Request) -> None:
            for done, (rows, rest) in self.dealer.deal(Members(shared, self.columns), order, solve):
                parts.append(rows)
                gather(rest)
                if self._progress is not None:
                    self._progress(done, self.count)

        call_with_request(run_chunks, self.call)
        return joined(parts, order)


def raise_first_failure(result: Any) -> None:
    """Raise if any member failed. The error carries the whole result, so that no work is lost."""
    codes = np.asarray(result.status)
    if (failed := np.flatnonzero(codes)).size:
        first = failed[0]
        context = f" in member {first}, the first of {failed.size} of {codes.size} to fail"
        error = SolveError(
            Status(codes[first]), float(np.asarray(result.t_reached)[first]), context
        )
        error.add_note("Pass throw=False to get each member's own status.")
        error.solution = result
        raise error


def _aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that JAX can take over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _gathered(batch: Batch) -> Outcome:
    if (dealer := batch.dealer).is_one_accelerator:
        outcome = batch.run(lambda _, outcome: (outcome, None), lambda _: None, to_host=False)
        return as_given(outcome, batch.call.layout)
    ys = _aligned_empty((batch.count, *batch.shape), jnp.result_type(float))

    def read(index: np.ndarray, outcome: Outcome) -> tuple:
        ys[index] = outcome.ys
        return outcome._replace(ys=None), None  # type: ignore[arg-type]

    outcome = as_given(batch.run(read, lambda _: None)._replace(ys=ys), batch.call.layout)
    return placed(outcome, batch.count, dealer.devices[0])


def solve_batch(
    f: Callable[..., Any],
    y0: Any,
    ts: Any,
    operator: Operator,
    args: Any = None,
    *,
    over: Sequence[str] = ("args",),
    t0: Any = 0.0,
    method: Method | None = None,
    rtol: float | None = None,
    atol: Any = None,
    breaks: Any = None,
    dy0: Any = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    throw: bool = True,
    max_memory: float = DEFAULT_MAX_MEMORY,
    progress: Progress | None = None,
    events: Sequence[Event] = (),
    delays: Any = None,
    history: Any = None,
    d2y0: Any = None,
    d3y0: Any = None,
    quick_start: bool = False,
) -> Solution:
    """Solve many problems that differ in `y0`, `args`, the operator's numbers or `breaks`.

    Every member is held to the tolerance and has its own status; `ys`, `status`, `success`,
    `t_reached` and `stats` gain a leading axis. The work is spread over the cores of a CPU, or over
    the GPUs if the batch is large enough to repay them. The arguments not listed here are those
    of `solve`.

    Args:
        over: Which of "y0", "operator", "args" and "breaks" carry a leading batch axis. In
            `args` and in the operator, a single number is shared by all members. Lags and
            events' times differ by member if they are given as functions of `args`.
        throw: Whether a failed member raises. The error's `solution` still holds every result.
        max_memory: About how many bytes the work may take, that of a reverse gradient too,
            besides the result and its cotangent. By default it is 1 GiB on a CPU, and about a
            fifth of a GPU's memory.
        progress: Called with the count of members done and their total, now and then; under a
            trace it is never called.
        quick_start: Whether to solve the members one by one, which compiles in a third of the
            time and runs some three times slower. It keeps the batch on the CPU, and counts only
            outside a trace.
    """
    over = checked_axes(over)
    call = check_call(
        f,
        y0,
        ts,
        operator,
        args,
        t0=t0,
        method=method,
        rtol=rtol,
        atol=atol,
        breaks=breaks,
        dy0=dy0,
        max_steps=max_steps,
        events=events,
        delays=delays,
        history=history,
        d2y0=d2y0,
        d3y0=d3y0,
        over=over,
    )
    batch = Batch(call, over, max_memory, progress, quick_start)
    if batch.is_traced:
        outcome = batch.run_traced()
        outcome = without_rough_answers(outcome) if throw and method is not None else outcome
        outcome = as_given(outcome, call.layout)
    else:
        outcome = _gathered(batch)
    times = jnp.asarray(call.inputs.ts) if under_jit() else jax.device_put(call.inputs.ts)
    solution = Solution(
        times,
        outcome.ys,
        outcome.t_reached,
        outcome.stats,
        outcome.status,
        None,
        None,
        outcome.event_times,
        outcome.outflows,
    )
    if throw and not is_traced(outcome):
        raise_first_failure(solution)
    return solution
