"""Results put together by hand, so that most tests here need no fit."""

import dataclasses
import datetime

import numpy as np

from fitting import CaseSeries, FitResult, Fitted, Observation, Piecewise, Prior, Study
from fitting._base.clock import to_clock
from fitting._inference.result import Curve, Estimate, MemoryTest, Profile, Search, StreamFit
from fitting._studies.resolution import resolve
from fracjax.models import sir

START = datetime.date(1978, 1, 21)
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def daily(values=IN_BED, name="in_bed", notes=()):
    days = np.datetime64(START) + np.arange(1, len(values) + 1).astype("timedelta64[D]")
    return CaseSeries(name, days, values, 1.0, notes)


def result_of(study, draws=None):
    """A result whose estimates are the study's starting values, and whose curves are the data."""
    table = resolve(study).parameters
    parameters = {
        parameter.name: Estimate(
            parameter.value,
            0.1,
            (parameter.value - 0.2, parameter.value + 0.2),
            "hessian",
            is_time=timed,
        )
        for parameter in table
        for timed in [parameter.kind == "time"]
        if parameter.fitted
    }
    streams = {}
    for each in study.observations:
        times, seen = to_clock(study.start, each.data.times), each.data.values
        curve = Curve(times, 0.9 * seen, 0.8 * seen, seen)
        parts = (times, seen, 0.9 * seen, np.cos(times), 1.5, -6.0, curve, 0.5 * seen, 1.25 * seen)
        streams[each.label] = StreamFit(*parts)
    return FitResult(
        study=study,
        converged=True,
        log_likelihood=-60.0,
        aic=120.0 + 2 * len(parameters),
        parameters=parameters,
        values={parameter.name: parameter.value for parameter in table},
        correlations=np.eye(len(parameters)),
        unidentified=(),
        profiles={},
        derived={},
        streams=streams,
        reproduction={},
        rates={},
        memory_test=None,
        search=Search(2, 1, (-60.0, None), 12, 30, 1e-12, "The gradient vanishes."),
        draws=draws or {},
        draws_method="hessian" if draws else None,
        warnings=(),
        versions={"python": "3.11.0", "jax": "0.10.2"},
    )


def small_result(name="in_bed"):
    stream = Observation(daily(name=name), level="I")
    return result_of(Study(sir, {"beta": Fitted(1.7)}, observations=(stream,), start=START))


def full_result(text="in_bed"):
    """One with every part filled, and with `text` wherever a user's own words can go."""
    beta = Piecewise(
        (Fitted(1.7, prior=Prior("normal", 2, 1)), "0.5 * gamma"),
        (Fitted(datetime.date(1978, 1, 28)),),
    )
    stream = Observation(
        daily(name=text, notes=(f"Read {text}.",)),
        incidence="infection",
        likelihood="negative_binomial",
        delay=(0.25, 0.75),
    )
    parameters = {"beta": beta, "order": Fitted(0.9, 0.3, 1)}
    study = Study(sir, parameters, observations=(stream,), start=START, title=text)
    result = result_of(study)
    ordinary = result_of(dataclasses.replace(study, parameters={"beta": beta}))
    curve = result.streams[text].curve
    lower = Curve(curve.times, curve.lower)
    ordinary.streams[text] = dataclasses.replace(ordinary.streams[text], curve=lower)
    correlations = result.correlations.copy()
    correlations[0], correlations[:, 0] = np.nan, np.nan
    return dataclasses.replace(
        result,
        correlations=correlations,
        profiles={"order": Profile(np.array([0.7, 0.9, 1.0]), np.array([np.inf, 0.0, 5.0]))},
        derived={"R0": Estimate(3.7, reason=f"No interval for {text}.")},
        reproduction={"": Curve(curve.times, 3 / curve.times)},
        rates={"beta": curve},
        memory_test=MemoryTest(ordinary, 2.5, 4.5, 0.017, True, "Order 1 fits worse."),
        draws={name: np.linspace(0.8, 0.9, 3) for name in result.parameters},
        warnings=(f"Beware of {text}.",),
    )
