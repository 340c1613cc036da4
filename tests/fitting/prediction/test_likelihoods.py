"""Densities, priors and noise, against scipy's."""

import jax
import numpy as np
import pytest
from scipy import stats

from fitting import Prior
from fitting._prediction.likelihood import draw_observations, log_density, log_prior, prior_table
from fitting._studies.checks import LIKELIHOODS

LAWS = {
    "normal": lambda mean, scale: stats.norm(mean, scale),
    "lognormal": lambda mean, scale: stats.lognorm(scale, scale=mean),
    "poisson": lambda mean, scale: stats.poisson(mean),
    "negative_binomial": lambda mean, k: stats.nbinom(1 / k, 1 / (1 + k * mean)),
}
CASES = [("normal", 3.0), ("lognormal", 0.4), ("poisson", 0.0)]
CASES += [("negative_binomial", k) for k in (1e-4, 0.049, 0.051, 2.0)]
density = jax.jit(log_density)


@pytest.mark.parametrize(("name", "scale"), CASES)
def test_density_keeps_its_constants(name, scale):
    observed = np.array([name == "lognormal", 1, 7, 300, 120_000.0])
    means = np.array([0.3, 2.5, 7, 250, 121_000.0])
    law = LAWS[name](means, scale)
    exact = law.logpdf(observed) if "normal" in name else law.logpmf(observed)
    found = density(LIKELIHOODS.index(name), observed, means, scale)
    assert np.asarray(found) == pytest.approx(exact, rel=1e-9)


def test_the_negative_binomial_has_its_slope_at_no_overdispersion():
    slope = jax.jit(jax.grad(lambda k: log_density(3, 9.0, 5.0, k)))(0.0)
    assert slope == pytest.approx(((9 - 5) ** 2 - 9) / 2)


@pytest.mark.parametrize(("name", "scale"), CASES)
def test_simulated_noise_follows_the_law(name, scale):
    drawn = draw_observations(name, np.full(40_000, 12.0), scale, np.random.default_rng(0))
    for level in (8, 12, 16):
        assert np.mean(drawn <= level) == pytest.approx(LAWS[name](12, scale).cdf(level), abs=0.01)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("normal", stats.norm(0.3, 0.2)),
        ("lognormal", stats.lognorm(0.5, scale=0.3)),
        ("gamma", stats.gamma(3, scale=0.1)),
        ("beta", stats.beta(2, 5)),
        ("exponential", stats.expon(scale=0.2)),
    ],
)
def test_a_prior_is_given_by_its_mean_and_sd(name, law):
    table = prior_table([Prior(name, law.mean(), None if name == "exponential" else law.std())])
    for value in (0.05, 0.8):
        assert jax.jit(log_prior)(table, np.array([value])) == pytest.approx(law.logpdf(value))
