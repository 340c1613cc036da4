"""Stochastic runs against what is known of Markov epidemics."""

import collections

import numpy as np
import pytest
from scipy import optimize, stats

from fracjax.models import Flow, Model, sir, stochastic_runs

RUNS = 20_000


def near(found, expected, variance, runs=RUNS):
    return np.all(np.abs(found - expected) < 4 * np.sqrt(variance / runs))


@pytest.mark.parametrize(("r0", "first"), [(2.0, 1), (1.5, 3), (4.0, 1)])
def test_early_extinction_has_the_chance_of_a_branching_process(r0, first):
    args = {"beta": r0, "gamma": 1.0, "N": 1e12}
    runs = stochastic_runs(sir, [1e12 - first, first, 0], [10 / (r0 - 1)], args, runs=RUNS)
    chance = r0**-first
    assert near(np.mean(runs.ys[:, -1, 1] == 0), chance, chance * (1 - chance))


def test_a_small_outbreak_has_the_exact_law_of_final_sizes():
    beta, size, law, chances = 2.0, 12, np.zeros(12), collections.defaultdict(float)
    chances[11, 1] = 1.0
    for susceptible in reversed(range(size)):
        for infectious in reversed(range(1, size + 1)):
            infects = beta * susceptible / (beta * susceptible + size)
            chances[susceptible - 1, infectious + 1] += infects * chances[susceptible, infectious]
            chances[susceptible, infectious - 1] += (1 - infects) * chances[susceptible, infectious]
        law[size - 1 - susceptible] = chances[susceptible, 0]
    runs = stochastic_runs(sir, [11, 1, 0], [25], {"beta": beta, "gamma": 1, "N": size}, runs=RUNS)
    found = np.bincount(runs.totals[:, -1, 0].astype(int), minlength=size) / RUNS
    assert near(found, law, law * (1 - law))
    assert (runs.ys >= 0).all() and (runs.ys.sum(axis=2) == size).all()


def test_a_large_outbreak_has_the_final_size_and_its_variance():
    size, first, r0, count = 1e7, 1e3, 2.0, 2000
    args = {"beta": r0, "gamma": 1.0, "N": size}
    left = stochastic_runs(sir, [size - first, first, 0], [40], args, runs=count).ys[:, -1, 0]
    s = optimize.brentq(lambda s: s - (1 - first / size) * np.exp(-r0 * (1 - s)), 0.01, 0.5)
    variance = size * s * (1 - s) * (1 + s * r0**2) / (1 - r0 * s) ** 2
    assert left.mean() == pytest.approx(size * s, rel=2e-4)
    assert left.var() == pytest.approx(variance, rel=0.12)


def test_arrivals_and_departures_give_a_poisson_law_in_shares_too():
    model = Model(["X"], {"in": Flow("a", None, "X"), "out": Flow("2 * X", "X")}, ["a"])
    xs = stochastic_runs(model, [0], [0, 0.5], {"a": 0.01}, runs=RUNS, size=1000).ys[..., 0]
    law = stats.poisson(5 * (1 - np.exp(-1))).pmf(np.arange(9))
    found = np.bincount(np.round(1000 * xs[:, 1]).astype(int))[:9] / RUNS
    assert not xs[:, 0].any() and near(found, law, law * (1 - law))


def test_a_pulse_a_step_and_changing_arguments_carry_their_integrals():
    rates = {
        "pulse": "1e4 * step(t - 3.3) * step(3.301 - t)",
        "step": "5 * step(t - 7.77)",
        "c": "c",
    }
    model = Model(["X"], {name: Flow(rate, None, "X") for name, rate in rates.items()}, ["c"])
    runs = stochastic_runs(
        model, [0.25], [0, 10], lambda t: {"c": t}, runs=RUNS, breaks=[3.3, 3.301]
    )
    means = np.array([10, 5 * 2.23, 50])
    assert near(runs.totals[:, -1].mean(axis=0), means, means)
    assert set(runs.ys[:, 0, 0]) == {0, 1} and near(runs.ys[:, 0].mean(), 0.25, 0.25 * 0.75)


def test_the_seed_decides_and_a_fixed_rate_stops_at_an_empty_state():
    model = Model(["S", "V"], {"doses": Flow("30", "S", "V")})
    one, same, other = (stochastic_runs(model, [50, 0], [1, 9], runs=9, seed=s) for s in (1, 1, 2))
    assert (one.ys == same.ys).all() and (one.ys != other.ys).any()
    assert (one.ys[:, -1] == [0, 50]).all()


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        ("1 - X", {}, "the flow 'f' has the rate -4"),
        ("1e9 * X", {}, "over 1,000,000 steps"),
        ("X", {"runs": 0}, "`runs` must"),
        ("X", {"t0": 2}, "none before `t0`"),
        ("X", {"size": 1e30}, "`y0` must hold"),
    ],
)
def test_mistakes(rate, options, message):
    with pytest.raises(ValueError, match=message):
        stochastic_runs(Model(["X"], {"f": Flow(rate, "X")}), [5], [1], **options)
