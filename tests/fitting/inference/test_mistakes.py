"""A mistake in a study is named by its key, before anything is compiled."""

import dataclasses

import pytest

from fitting import Fitted, Piecewise, Prior, Spline, StudyError, fit
from tests.fitting.inference.studies import decay_study, school


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"betta": 1.0}, r"parameters\.betta: .*beta"),
        ({"beta": Fitted(3, 0, 2)}, r"parameters\.beta\.start: .*outside"),
        ({"beta": Fitted(1, 2, 1)}, r"parameters\.beta: min must be below max"),
        ({"beta": float("nan")}, r"parameters\.beta: must be a finite number"),
        ({"order": 4.5}, r"parameters\.order: must be above 0 and at most 4"),
        ({"order": "0.9 + t"}, r"parameters\.order: must be constant"),
        ({"beta": "gamma", "gamma": "beta"}, "depends on itself"),
        ({"I": 3}, r"parameters\.I: I is a state"),
        ({"beta": Piecewise((1, 2), (3, 4))}, "one more value than breaks"),
        ({"beta": Piecewise((1, 2, 3), (4, 3))}, r"beta\.breaks: must ascend"),
        ({"beta": Spline((1, -2), (3, 4))}, r"beta\.values\[1\]: must be above 0"),
        ({"beta": Fitted(1, prior=Prior("normel", 1, 1))}, r"prior\.distribution: .*normal"),
    ],
)
def test_parameters(parameters, message):
    study = school()
    with pytest.raises(StudyError, match=message):
        dataclasses.replace(study, parameters={**study.parameters, **parameters})


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ({"incidence": "infection"}, "either `level` or `incidence`"),
        ({"likelihood": "poisson", "sigma": 1}, r"observe\[1\]\.sigma: only for"),
        (
            {"reporting": 1.5, "likelihood": "poisson"},
            r"observe\[1\]\.reporting: must be at least 0 and at most 1",
        ),
        ({"delay": (0.5, 0.2)}, r"observe\[1\]\.delay: .*sum to 1"),
        ({"weekday": (1, 2)}, "needs 7 factors"),
        ({"region": "north"}, r"observe\[1\]\.region"),
    ],
)
def test_observations(observed, message):
    with pytest.raises(StudyError, match=message):
        school(**observed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strats": 2}, "starts"),
        ({"starts": 0}, r"fit\.starts: must be a whole number"),
        ({"intervals": "bootstrap"}, r"fit\.bootstrap: .*at least 40"),
        ({"profile": ("N",)}, "not a fitted parameter"),
    ],
)
def test_options(options, message):
    with pytest.raises(StudyError, match=message):
        fit(school(), **options)


@pytest.mark.parametrize(("likelihood", "value"), [("poisson", 0.5), ("lognormal", 0)])
def test_data_that_the_likelihood_rules_out(likelihood, value):
    study = decay_study([1, 2], [3, value], {"a": Fitted()}, observed={"likelihood": likelihood})
    with pytest.raises(StudyError, match=f"{likelihood} needs .* y is {value} at 2"):
        fit(study)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"method": "problem"}, r"model\.method: .*not known"),
        ({"method": "legendre_tau", "method_options": {"degre": 3}}, "Did you mean.*degree"),
        ({"method_options": {"max_step": -1}}, "`max_step` must be positive"),
    ],
)
def test_methods(fields, message):
    with pytest.raises(StudyError, match=message):
        dataclasses.replace(school(), **fields)
