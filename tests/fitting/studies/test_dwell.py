"""Dwell times and random delays in studies."""

import dataclasses
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import fitting
from fitting import CaseSeries, Delay, Fitted, Observation, Study, StudyError
from fitting._formats.codec import decode, encode
from fitting._formats.study_text import study_text
from fitting._inference.search.coordinates import Coordinates
from fitting._prediction.predictor import predict
from fitting._prediction.schedule import schedule
from fitting._scenarios import rivals
from fitting._scenarios.ranking import memory_kind
from fitting._studies.parameters import Ratio
from fitting._studies.resolution import resolve
from fracjax import mittag_leffler
from fracjax.models import Dwell, Flow, Model, sir

STUDY = """format = 1
[flows]
infection = { from = "S", to = "I", rate = "beta * S * I / N" }
recovery = { from = "I", to = "R", share = "1 - p", dwell = { distribution = "gamma", %s } }
death = { from = "I", to = "D", share = "p", dwell = { distribution = "exponential", mean = 9 } }
[initial]
S = 990
I = 10
R = 0
D = 0
[parameters]
N = 1000
beta = 0.5
p = { start = 0.1 }
%s
"""
STREAM = """[[observe]]
file = "cases.csv"
column = "cases"
incidence = "infection"
delay = { distribution = "weibull", mean = { start = 3 }, sd = 2 }
"""


def loaded(folder, numbers="mean = { start = 5 }, sd = 2", rest=""):
    (folder / "cases.csv").write_text("day,cases\n1,3\n2,5\n3,9\n")
    (folder / "study.toml").write_text(STUDY % (numbers, rest))
    return fitting.load_study(folder / "study.toml")


def test_fitted_numbers_are_named_and_kept_within_range_and_all_is_saved(tmp_path):
    study = loaded(tmp_path, rest=STREAM)
    bounds = {x.name: (x.lower, x.upper) for x in resolve(study).parameters if x.fitted}
    assert bounds["recovery_mean"] == pytest.approx((2 / 3, 10))
    assert bounds["cases.delay.mean"] == pytest.approx((2 / 3, 2 / 0.35))
    assert bounds["p"] == (0, 1)
    assert resolve(decode(Study, encode(study))).plan == resolve(study).plan
    (tmp_path / "fit.csv").write_text("stream,time,observed\ncases,1,3\ncases,2,5\ncases,3,9\n")
    (tmp_path / "again.toml").write_text(study_text(study))
    again = fitting.load_study(tmp_path / "again.toml")
    assert again.model.flows == study.model.flows
    assert again.observations[0].delay == study.observations[0].delay


@pytest.mark.parametrize(
    ("numbers", "rest", "message"),
    [
        ("mean = 5, sd = 0.5", "", "flows.recovery: .*`lag`"),
        ('mean = 5, sd = "x"', "x = 0.5", "'recovery'.*`lag`"),
        ('mean = "x", sd = 2', "x = -1", "mean must be positive"),
        ("mean = 5", "", "takes `mean` and `sd`"),
        ("mean = 5, shape = 2", "", "flows.recovery.dwell"),
        ('mean = "I", sd = 2', "", "flows.recovery.dwell.mean"),
        ('mean = "x", sd = 2', "x = { values = [4, 5], breaks = [3] }", "within a dwell time"),
        ("mean = 5, sd = 2", "order = 0.9", "parameters.order: .*ordinary derivatives"),
        ("mean = 5, sd = 2", "order = { start = 1 }", "parameters.order"),
        ("mean = 5, sd = 2", '[model]\noperator = "caputo_fabrizio"', "model.operator"),
        ("mean = 5, sd = 2", STREAM.replace("sd = 2", "sd = 0.1"), r"observe\[1\].delay: .*`lag`"),
    ],
)
def test_mistakes_name_their_key(tmp_path, numbers, rest, message):
    with pytest.raises(StudyError, match=message):
        loaded(tmp_path, numbers, rest)


def test_a_model_of_ones_own_may_still_be_named_renewal(tmp_path):
    assert "death" in loaded(tmp_path, rest='order = 1\n[model]\nname = "renewal"').model.flows


@pytest.mark.parametrize("order", [1, pytest.param(0.8, marks=pytest.mark.thorough)])
def test_a_random_delay_is_a_convolution_under_any_operator(order):
    model = Model(["X"], {"loss": Flow("X / 4", "X")}, initial={"X": 100})
    ts, law = np.arange(1.0, 9), stats.gamma(4, scale=0.75)
    data, delay = CaseSeries("x", ts, 0 * ts, 1.0), Delay("gamma", mean=3, sd=1.5)
    streams = [
        Observation(data, level="X", delay=delay, name="level"),
        Observation(data, incidence="loss", delay=delay, name="new"),
    ]
    resolved = resolve(study := Study(model, {"order": order}, observations=streams))
    level, new = predict(resolved.plan, schedule(study, resolved.plan), resolved.values).expected

    def delayed(signal):
        """By Gauss's rule, on a variable in which the signal's start is smooth."""
        x, w = np.polynomial.legendre.leggauss(200)
        times = ts[:, None] * ((x + 1) / 2) ** 5
        return ts * (
            (signal(times) * law.pdf(ts[:, None] - times)) @ (w * 2.5 * ((x + 1) / 2) ** 4)
        )

    exact = 100 + delayed(lambda t: 100 * np.asarray(mittag_leffler(-(t**order) / 4, order)) - 100)
    np.testing.assert_allclose(level, exact, 1e-8)
    total = delayed(lambda t: 25 * t * np.asarray(mittag_leffler(-(t**order) / 4, order, 2)))
    np.testing.assert_allclose(new, np.diff(total, prepend=0), 0, 1e-6)


def test_a_search_beyond_the_range_of_sd_over_mean_sees_the_nearest_within_it():
    ones = np.ones(2)
    coordinates = Coordinates(ones, ones > 0, 0 * ones, 99 * ones, (Ratio(1, 0, 0.2, 3),))
    x, slopes = np.array([[10.0, 1], [10, 4]]), np.array([[1.0, 5], [1, 5]])
    assert coordinates.to_values(x).tolist() == [[10, 2], [10, 4]]
    assert coordinates.chained(x, slopes).tolist() == [[2, 0], [1, 5]]
    assert coordinates.returned(x, slopes).tolist() == x.tolist()
    assert coordinates.returned(x, -slopes).tolist() == [[10, 2], [10, 4]]


def test_recovery_is_given_each_kind_of_memory_and_none():
    study = Study(sir, {"gamma": Fitted(0.5), "order": Fitted(0.9)})
    gamma, fractional = (rivals.under(study, f"{x}_recovery") for x in ("gamma", "mittag_leffler"))
    assert gamma.model.flows["recovery"].dwell == Dwell(
        "gamma", mean="1 / (gamma)", cv="recovery_cv"
    )
    plain = rivals.at_order_1(gamma)
    assert plain.parameters.keys() == {"gamma"}
    assert [memory_kind(x) for x in (study, gamma, fractional, plain)] == [
        "a fractional operator",
        "a dwell time of finite mean",
        "a Mittag-Leffler dwell time",
        None,
    ]


def _outbreak(dwell):
    flows = sir.flows | {"recovery": Flow(source="I", target="R", dwell=dwell)}
    model = sir.replace(
        flows=flows, parameters={"beta": 0.6, "N": 1e5}, initial={"S": 99900, "I": 100}
    )
    ts = np.arange(1.0, 61)
    ill = fitting.simulate(Study(model), times=ts).trajectories["I"]
    data = CaseSeries("ill", ts, np.random.default_rng(0).poisson(np.maximum(ill, 0)))
    parameters = {"N": 1e5, "beta": Fitted(0.4), "gamma": Fitted(0.3), "order": Fitted(0.9)}
    stream = Observation(data, level="I", likelihood="poisson")
    return Study(sir, parameters, {"S": 99900, "I": 100}, [stream])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("dwell", "verdict"),
    [
        (Dwell("gamma", mean=4, sd=2), "prefer a dwell time of finite mean"),
        (Dwell("mittag_leffler", scale=4, order=0.8), "prefer a Mittag-Leffler dwell time"),
        (Dwell("exponential", mean=4), "cannot tell"),
    ],
)
def test_compare_names_the_kind_of_memory(dwell, verdict):
    kinds = ["caputo", "gamma_recovery", "mittag_leffler_recovery"]
    assert verdict in fitting.compare(_outbreak(dwell), operators=kinds, progress=False).verdict


@pytest.mark.thorough
def test_a_fit_at_the_limit_converges_and_says_so():
    study = _outbreak(Dwell("gamma", mean=4, cv=0.2))
    dwell = Dwell("weibull", mean="stay", sd="spread")
    flows = sir.flows | {"recovery": Flow(source="I", target="R", dwell=dwell)}
    model = sir.replace(flows=flows, parameters=["beta", "N", "stay", "spread"])
    parameters = {"N": 1e5, "beta": Fitted(0.4), "stay": Fitted(3), "spread": Fitted(2)}
    result = fitting.fit(dataclasses.replace(study, model=model, parameters=parameters))
    assert result.converged
    assert result.values["spread"] == pytest.approx(0.35 * result.values["stay"])
    assert any("near 0.35, the least" in warning for warning in result.warnings)


@pytest.mark.thorough
@pytest.mark.parametrize("stages", [1, 3])
def test_san_francisco_matches_a_chain_in_scipy(stages):
    """Influenza in 1918, from Chowell's BayesianFitForecast."""
    path = Path(os.environ.get("FRACJAX_CASE_FILES", "")).parent / "faults" / "san-francisco.csv"
    if not path.exists():
        pytest.skip("FRACJAX_CASE_FILES does not lie beside the San Francisco counts.")
    ts, cases = np.loadtxt(path, delimiter=",", skiprows=1)[:17].T
    speeds = np.repeat([stages / 1.9, stages / 4.1], stages)

    def rates(t, z, beta):
        infection, moving = beta * z[0] * z[1 + stages : -1].sum() / 55e4, speeds * z[1:-1]
        return np.r_[-infection, np.r_[infection, moving[:-1]] - moving, moving[stages - 1]]

    def deviance(x):
        z0 = np.r_[55e4 - 2 * x[1], x[1] * (np.arange(2 * stages) % stages == 0), 0]
        solved = integrate.odeint(rates, z0, np.r_[-1, ts], (x[0],), tfirst=True, rtol=1e-12)
        return -stats.poisson.logpmf(cases, np.diff(solved[:, -1])).sum()

    best = optimize.minimize(deviance, [0.5, 7], method="Nelder-Mead", options={"xatol": 1e-7})
    flows = {"infection": Flow("beta * S * I / 55e4", "S", "E")}
    for name, source, target, mean in (("onset", "E", "I", 1.9), ("recovery", "I", "R", 4.1)):
        flows[name] = Flow(None, source, target, dwell=Dwell("gamma", mean=mean, cv=stages**-0.5))
    study = Study(
        Model(list("SEIR"), flows, ["beta"]),
        {"beta": Fitted(0.8), "seeds": Fitted(40)},
        {"S": "55e4 - 2 * seeds", "E": "seeds", "I": "seeds"},
        [Observation(CaseSeries("cases", ts, cases, 1.0), incidence="onset", likelihood="poisson")],
        start=-1,
    )
    result = fitting.fit(study, intervals="none")
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert result.derived["R0"].estimate == pytest.approx(4.1 * best.x[0], rel=1e-4)
    assert result.derived["R0"].estimate == pytest.approx({1: 2.328, 3: 2.074}[stages], abs=5e-4)
