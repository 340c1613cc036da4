"""Correlated errors and chance, against closed forms and stochastic runs."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import fitting
from fitting._prediction.chance import chance_of, only_rises
from fitting._prediction.likelihood import log_density
from fitting._prediction.persistence import draw_series, gaps_of, one_step_ahead
from fitting._prediction.schedule import schedule
from fitting._studies.checks import LIKELIHOODS
from fitting._studies.plan import Persistence, StreamPlan
from fitting._studies.resolution import resolve
from fracjax.models import Flow, Model, sir, stochastic_runs

TIMES = np.array([1.0, 2, 3, 3.5, 7, 8])
MEANS = np.array([3.0, 5, 9, 8, 4, 2])


def joint(likelihood, observed, scale, correlation, count=None):
    stream = StreamPlan(0, 0, 0, 0, None, (), Persistence(likelihood, 0))
    gaps = gaps_of(fitting.CaseSeries("y", TIMES, MEANS))[:count]
    law = one_step_ahead(stream, observed, MEANS[:count], scale, gaps, np.array([correlation]))
    return log_density(LIKELIHOODS.index(likelihood), observed, *law).sum()


def test_normal_errors_at_unequal_intervals_are_an_ornstein_uhlenbeck_process():
    observed, covariance = (
        MEANS + [1, 2, 0.5, -1, 3, -1],
        1.3**2 * 0.6 ** abs(TIMES - TIMES[:, None]),
    )
    expected = stats.multivariate_normal(MEANS, covariance).logpdf(observed)
    assert joint("normal", observed, 1.3, 0.6) == pytest.approx(expected, rel=1e-12)
    logs = stats.multivariate_normal(np.log(MEANS), covariance).logpdf(np.log(observed))
    assert joint("lognormal", observed, 1.3, 0.6) == pytest.approx(logs - np.log(observed).sum())


def test_correlated_counts_have_a_law_with_the_stated_moments():
    observed = np.array([2.0, 9, 7, 0, 4, 1])
    plain = stats.nbinom(5, 5 / (5 + MEANS)).logpmf(observed).sum()
    assert joint("negative_binomial", observed, 0.2, 0.0) == pytest.approx(plain, rel=1e-12)
    pairs = np.array(list(itertools.product(range(90), repeat=2)), float)
    chances = np.exp(jax.vmap(lambda pair: joint("negative_binomial", pair, 0.2, 0.7, 2))(pairs))
    assert chances.sum() == pytest.approx(1) and chances @ pairs == pytest.approx([3, 5])
    moments = [[3 + 0.2 * 9, 0.7 * 0.2 * 15], [0.7 * 0.2 * 15, 5 + 0.2 * 25]]
    assert np.cov(pairs.T, aweights=chances, bias=True) == pytest.approx(np.array(moments))
    rows, generator = np.tile(MEANS[:2], (200_000, 1)), np.random.default_rng(0)
    drawn = draw_series("negative_binomial", rows, 0.2, np.array([0, 0.7]), generator)
    assert np.cov(drawn.T) == pytest.approx(np.array(moments), rel=0.05)


def chance(study, times, states, known=None):
    resolved = resolve(study)
    sums = {k: np.eye(len(each.data)) for k, each in enumerate(study.observations)}
    reading = schedule(study, resolved.plan)
    found = chance_of(resolved.plan, reading, resolved.values, (times, states), sums, known)
    return found, found.covariance + found.variance * np.outer(found.shift, found.shift)


def test_chance_in_early_growth_is_that_of_a_birth_and_death_process():
    days, fine = np.array([4.0, 20]), np.linspace(0, 20, 201)
    level = fitting.Observation(fitting.CaseSeries("I", days, [1, 1]), level="I")
    study = fitting.Study(
        sir, {"N": 1e12, "beta": 0.5, "gamma": 0.2}, {"S": "N - 8", "I": 8}, [level]
    )
    infectious = 8 * np.exp(0.3 * fine)
    states = np.column_stack([1e12 + 0 * fine, infectious, (infectious - 8) * 0.2 / 0.3])
    found, whole = chance(study, fine, states, np.ones(2, bool))
    growth = np.exp(0.3 * days)
    assert whole.diagonal() == pytest.approx(8 * 0.7 / 0.3 * growth * (growth - 1), rel=5e-3)
    assert found.variance == pytest.approx(0.7 / 0.3 / 8, rel=5e-3)
    # The logarithm of I is the integral of two random walks.
    drift = (8 * growth) ** 2 * (0.5**2 + 0.2**2) * days**3 / 3 / 20
    assert found.drift.diagonal() == pytest.approx(drift, rel=0.05)


def test_chance_in_two_streams_of_shares_is_that_of_stochastic_runs():
    flows = {"infection": Flow("beta * S * I", "S", "I"), "recovery": Flow("0.25 * I", "I", "R")}
    model, size = Model(["S", "I", "R"], flows, {"beta": 0.6}), 1e6
    days, fine = np.arange(5.0, 31, 5), np.linspace(0, 30, 121)
    runs = stochastic_runs(model, [0.998, 0.002, 0], fine, runs=4000, size=size)
    data = fitting.CaseSeries("y", days, days)
    streams = [
        fitting.Observation(data, incidence="N * infection", reporting=0.5, name="cases"),
        fitting.Observation(data, level="N * I"),
    ]
    study = fitting.Study(model, {"N": size}, {"S": 0.998, "I": 0.002}, streams)
    whole = chance(study, fine, runs.ys.mean(axis=0))[1]
    sampled = np.cov(
        size * np.hstack([0.5 * np.diff(runs.totals[:, ::20, 0]), runs.ys[:, 20::20, 1]]).T
    )
    scales = np.sqrt(np.outer(whole.diagonal(), whole.diagonal()))
    assert np.abs((whole - sampled) / scales).max() < 0.08


@pytest.mark.parametrize(
    ("level", "is_total"),
    [("infection.total", True), ("N - S", True), ("0.3 * (I + R)", True), ("R", True)]
    + [("I", False), ("S", False), ("infection.total - R", False)],
)
def test_running_totals_are_known_by_their_flows(level, is_total):
    stream = fitting.Observation(fitting.CaseSeries("y", TIMES, MEANS), level=level)
    resolved = resolve(fitting.Study(sir, observations=[stream]))
    assert only_rises(resolved.plan, resolved.plan.streams[0], resolved.values) == is_total


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"errors": "corelated"}, "correlated"),
        ({"errors": "correlated", "likelihood": "poisson"}, "negative_binomial"),
        ({"correlation": 0.5}, 'needs errors = "correlated"'),
        ({"errors": "correlated", "correlation": 1}, "below 1"),
    ],
)
def test_mistakes(fields, message):
    stream = fitting.Observation(fitting.CaseSeries("y", TIMES, MEANS), level="I", **fields)
    with pytest.raises(fitting.StudyError, match=message):
        fitting.Study(sir, observations=[stream])


def test_a_number_behind_a_scale_belongs_to_the_noise_unless_the_model_uses_it():
    stream = fitting.Observation(fitting.CaseSeries("y", TIMES, MEANS), "I", sigma="spread * gamma")
    fitted = {"spread": fitting.Fitted(2.0), "gamma": fitting.Fitted(0.3)}
    resolved = resolve(fitting.Study(sir, fitted, observations=[stream]))
    assert [resolved.parameters[place].name for place in resolved.plan.of_noise] == ["spread"]
