"""How a solve can end."""

import enum
from typing import Any


class Status(enum.IntEnum):
    """Why a solve ended. Under a trace or in a batch it is an array of these codes."""

    SUCCESS = 0
    INVALID_INPUT = 1
    MAX_STEPS = 2
    BLOW_UP = 3
    NEWTON_FAILED = 4
    NOT_FINITE = 5
    STEP_TOO_SMALL = 6
    JUMP_FAILED = 7
    KERNEL_INACCURATE = 8
    TOLERANCE_NOT_MET = 9
    SLIDING = 10
    EVENTS_PILE_UP = 11
    PAST_TOO_LONG = 12
    REGROWN = 13
    TIED = 14

    @property
    def message(self) -> str:
        """The cause, and what to do about it."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "The solve succeeded.",
    Status.INVALID_INPUT: (
        "An input is out of range: the operator's numbers, a value in `y0`, `dy0`, `ts` or "
        "`breaks` that is not finite, a time before `t0`, a negative lag, an event's "
        "time or period, or a dwell time's numbers or shares."
    ),
    Status.MAX_STEPS: "All of `max_steps` were taken. Raise `max_steps` or loosen `rtol`.",
    Status.BLOW_UP: "The solution blows up: it grows without bound.",
    Status.NEWTON_FAILED: (
        "Newton's iteration did not converge. The equation may have no solution past this time. "
        "At the start, a very low order can change the solution "
        "faster than the shortest step: pass `method=fracjax.Radau(resolution=1e-60)`."
    ),
    Status.NOT_FINITE: (
        "`f` returned NaN or infinity. Check `args`, and roots, logarithms and divisions in `f`."
    ),
    Status.STEP_TOO_SMALL: (
        "The step became too small to go on. If the solution really changes this fast, "
        "as it can at a very low order or fractal dimension, pass "
        "`method=fracjax.Radau(resolution=1e-60)`."
    ),
    Status.JUMP_FAILED: (
        "This operator makes the solution jump, to a root of y = y_before + κ (f(y) − f_before), "
        "and no root connects to the state before. Move the order towards 1, or slow the rates."
    ),
    Status.KERNEL_INACCURATE: (
        "The operator's kernel cannot be held to the tolerance this far, as happens when it grows "
        "(omega > 0, or an order above 2), or a dwell time is far shorter than the span. Shorten "
        "the span or loosen `rtol`."
    ),
    Status.TOLERANCE_NOT_MET: (
        "The method's estimate of its error exceeds the tolerance. Refine the method (its degree, "
        "level or steps), loosen `rtol`, or use the default method."
    ),
    Status.SLIDING: (
        "The solution slides along a switch: on either side, the rates drive it back across. "
        "Make the switch gradual, such as S / (S + 1) in place of step(S) or `S > 0`."
    ),
    Status.EVENTS_PILE_UP: (
        "An event fires ever faster, as a ball's bounces do, or more than `max_firings` times. "
        "Let its change move the state clear of its condition, or raise `max_firings`."
    ),
    Status.PAST_TOO_LONG: (
        "A lag reaches back over more steps than are kept. Loosen `rtol`, or pass "
        "`method=fracjax.Radau(past_steps=20_000)`."
    ),
    Status.REGROWN: (
        "A state with a dwell time emptied to within the solver's error and then grew again, so "
        "the new wave would have come from that error. Add a small flow of imported infections, or "
        "end earlier."
    ),
    Status.TIED: (
        "Two jumps, doses or lags fall together, and at this order and resolution the "
        "derivative in their times cannot be resolved. Set them a millionth of the span apart."
    ),
}


class SolveError(RuntimeError):
    """A solve failed; `status` says why and `time` says where.

    For a batch they are the first failed member's, and `solution` holds every member's result.
    """

    solution: Any = None

    def __init__(self, status: Status, time: float, context: str = ""):
        super().__init__(status, time, context)
        self.status = status
        self.time = time
        self._context = context

    def __str__(self) -> str:
        return (
            f"The solve failed at t = {self.time:.10g}{self._context} ({self.status.name}). "
            f"{self.status.message}"
        )
