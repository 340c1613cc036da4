"""Asking the default method for peaks, which it returns in rows after the outputs."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from fracjax._numerics.arrays import is_traced
from fracjax._solver.options import is_default
from fracjax._solver.request import Call

# An error fades by the next output. With one at each of these shares of the span, the steps hold
# a peak to the tolerance however far apart the caller's outputs are.
_SHARES = 0.5 ** np.arange(1, 12)


class Watch(NamedTuple):
    """A call that also finds peaks, and how to read its rows."""

    call: Call
    #: The row of each of the caller's times.
    places: np.ndarray
    #: How many quantities are watched; 0 if their peaks must be read at the output times.
    size: int

    @classmethod
    def of(cls, call: Call, weights: np.ndarray | None = None, exact: bool = True) -> "Watch":
        """`weights` has a row for each sum of the states to watch, in place of the states."""
        inputs, layout = call.inputs, call.layout
        if is_traced((inputs.ts, inputs.t0)) or layout.is_complex or not inputs.ts.size:
            raise ValueError("Peaks need a real `y0`, and at least one time in `ts`, not traced.")
        t0, end = float(inputs.t0), inputs.ts.max()
        if not (exact and is_default(inputs.method) and end > t0):
            return cls(call, np.arange(inputs.ts.size), 0)
        count = layout.width if weights is None else len(weights)
        ts = np.union1d(inputs.ts, t0 + (end - t0) * _SHARES)
        # Padded, since outputs that coincide with the shares would change the shape.
        size = inputs.ts.size + _SHARES.size + 2 * -(-count // layout.width)
        ts = np.pad(ts, (0, size - ts.size), mode="edge")
        rows = () if weights is None else weights.tolist()
        watched = tuple(tuple((k, x) for k, x in enumerate(row) if x) for row in rows)
        settings = call.settings._replace(in_order=True, watched=watched)
        call = call._replace(inputs=inputs._replace(ts=cast(Any, ts)), settings=settings)
        return cls(call, np.searchsorted(ts, inputs.ts), count)

    def peaks(self, rows: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each quantity's greatest value and its time, by member.

        `rows` are the method's, and `outputs` the quantities at the caller's times.
        """
        ts = np.asarray(self.call.inputs.ts)[self.places]
        if not self.size:
            top = outputs.argmax(axis=1)
            return np.take_along_axis(outputs, top[:, None], axis=1)[:, 0], ts[top]
        spare = 2 * -(-self.size // rows.shape[-1])
        found = rows[:, -spare:].reshape(len(rows), 2, -1)[..., : outputs.shape[-1]]
        values, times, final = found[:, 0], found[:, 1], outputs[:, ts.argmax()]
        # What has levelled off is highest at the end, and not where its error happens to be.
        level = (values > final) & (values - final <= self.call.settings.rtol * abs(final))
        level &= times > self.call.inputs.t0
        return np.where(level, final, values), np.where(level, ts.max(), times)


def linear_weights(
    function: Callable[[np.ndarray], Any], size: int, times: int
) -> np.ndarray | None:
    """The matrix of a function of flat states, by member and time; None unless it is one."""
    trials = np.random.default_rng(0).normal(size=(16, times, size))
    trials *= np.geomspace(1e-6, 1e12, len(trials))[:, None, None]
    with np.errstate(all="ignore"):
        weights = function(np.broadcast_to(np.eye(size)[:, None], (size, times, size)))[:, 0]
        allowed = 1e-12 * abs(trials) @ abs(weights)
        return weights.T if (abs(function(trials) - trials @ weights) <= allowed).all() else None
