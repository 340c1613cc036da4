"""Studies that several test files fit. Those of one form share a compiled program."""

import datetime

import numpy as np

from fitting import CaseSeries, Fitted, Observation, Study
from fracjax.models import Flow, Model, sir

# British Medical Journal, 4 March 1978, as tabulated in the R package outbreaks.
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])
#: Enough for an estimate alone.
BARE = {"starts": 1, "intervals": "none", "compare": False}

decay = Model(
    ["y"],
    {"loss": Flow("a * b * y", "y"), "gain": Flow("c * y**2", target="y")},
    parameters={"a": 0.5, "b": 1.0, "c": 0.0},
    initial={"y": 1.0},
)


def school(beta=0.85, gamma=0.9, order=1.0, **observed):
    days = np.arange("1978-01-22", "1978-02-05", dtype="datetime64[D]")
    beta, gamma = (x if isinstance(x, Fitted) else Fitted(x, min=0) for x in (beta, gamma))
    return Study(
        sir,
        {"N": 763, "beta": beta, "gamma": gamma, "order": order},
        {"S": "N - 1", "I": 1, "R": 0},
        (Observation(CaseSeries("in_bed", days, IN_BED, 1.0), level="I", **observed),),
        start=datetime.date(1978, 1, 21),
    )


def decay_study(times, values, parameters, y0=1.0, observed=None, **fields):
    observation = Observation(CaseSeries("y", times, values), level="y", **observed or {})
    return Study(decay, parameters, {"y": y0}, (observation,), **fields)


def estimates(result, *names):
    return [result.parameters[name].estimate for name in names]
