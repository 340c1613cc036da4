"""Why a solve failed, and what can be done about it from a study."""

import datetime
import re

from fitting._base.words import moment
from fracjax import Status

_FINER = "set `method_options = { resolution = 1e-60 }` under [model]"
_ADVICE = {
    Status.INVALID_INPUT: (
        "A number is out of range: one of the operator's or of a dwell time, a share, a negative "
        "lag, or an initial value or a break that is not finite. Check [parameters] and [initial]."
    ),
    Status.MAX_STEPS: (
        "The solver took all the steps that it may. Under [model], raise `max_steps` or loosen "
        "`rtol`."
    ),
    Status.NEWTON_FAILED: (
        "Newton's iteration did not converge. The equations may have no solution past this time. "
        "At the start, a very low order can change the solution faster than the shortest step: "
        f"{_FINER}."
    ),
    Status.NOT_FINITE: (
        "A rate is NaN or infinite. Check [parameters], and the roots, logarithms and divisions in "
        "the rates."
    ),
    Status.STEP_TOO_SMALL: (
        "The step became too small to go on. If a rate has a pole at this time, remove it. If the "
        f"solution really changes this fast, as it can at a very low order, {_FINER}."
    ),
    Status.KERNEL_INACCURATE: (
        "The operator's kernel cannot be held to the tolerance this far, as happens when it grows "
        "(`operator_omega` above 0), or a dwell time is far shorter than the span. End earlier, or "
        "loosen `rtol` under [model]."
    ),
    Status.EVENTS_PILE_UP: (
        "An event fires ever faster, or more than 10,000 times. Let it move the state clear of its "
        "`when`, or lengthen `every`."
    ),
    Status.PAST_TOO_LONG: (
        "A lag reaches back over more steps than are kept. Under [model], loosen `rtol`, or set "
        "`method_options = { past_steps = 20_000 }`."
    ),
    Status.TOLERANCE_NOT_MET: (
        "The method's estimate of its error exceeds the tolerance. Under [model], refine it in "
        "`method_options` (its degree, level or steps), loosen `rtol`, or leave out `method`."
    ),
}
_SPELLINGS = {
    r"`(max_steps|rtol)`": r"model.\1",
    r"`?\bf\b(?!\()`?": "a rate",
    r"\bjnp\.|\bjax\.nn\.": "",
    r"\bpass (\w+)='(\w+)'": r'add \1 = "\2"',
    r"`events`": "[[event]]",
    r"`delays`": "lag(...)",
    r"\bTrue or False\b": "true or false",
}


def advice(status: int) -> str:
    """The cause of a failure and its cure, in a study's terms."""
    return _ADVICE.get(Status(int(status))) or respelled(Status(int(status)).message)


def respelled(message: str) -> str:
    """A message of the solver's, with the names that a study has for its arguments."""
    for python, study in _SPELLINGS.items():
        message = re.sub(python, study, message)
    return re.sub(r"(^|\. )a rate", r"\1A rate", message)


def failure(status: int, time: float, start: datetime.date | float) -> str:
    """Where and why a solve of a study failed."""
    name = Status(int(status)).name
    clock = "" if isinstance(start, datetime.date) else "t = "
    return f"The solve failed at {clock}{moment(float(time), start)} ({name}). {advice(status)}"
