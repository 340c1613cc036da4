"""NUTS against a posterior that is known by quadrature."""

import sys

import numpy as np
import pytest

import fitting
from fitting import Fitted, Observation, Prior, Study
from fitting._inference.posterior.sampling import _cautions, _faults, _summarised
from fitting._inference.result import Estimate
from fracjax.models import sir
from tests.fitting.made_up import START, daily, result_of, small_result

arviz = pytest.importorskip("arviz")
pytest.importorskip("blackjax")


@pytest.mark.optimised
@pytest.mark.thorough
def test_the_boarding_school_under_the_priors_of_grinsztajn_et_al(tmp_path):
    noise = Fitted(0.1, prior=Prior("exponential", 1 / 5))
    stream = Observation(daily(), "I", likelihood="negative_binomial", overdispersion=noise)
    rates = {
        "beta": Fitted(1.6, prior=Prior("normal", 2, 1)),
        "gamma": Fitted(0.6, prior=Prior("normal", 0.4, 0.5)),
    }
    result = result_of(Study(sir, rates, observations=(stream,), start=START, rtol=1e-5))
    result.derived["R0"] = Estimate(3.0)
    posterior = fitting.sample_posterior(result, draws=1000, warmup=300)
    assert posterior.converged and not posterior.warnings and posterior.divergences == 0
    reference = {"beta": (1.735, 0.053), "gamma": (0.542, 0.045), "R0": (3.222, 0.276)}
    for name, (mean, sd) in reference.items():
        found = posterior.summary[name]
        # The reference is rounded to three places.
        assert abs(found.mean - mean) - 5e-4 < 3 * found.mcse < 0.1 * sd
        assert found.sd == pytest.approx(sd, rel=0.08)
    draws = posterior.draws
    np.testing.assert_allclose(draws["R0"], draws["beta"] / draws["gamma"], rtol=2e-3)

    opened = arviz.from_netcdf(fitting.save_posterior(posterior, tmp_path))
    np.testing.assert_array_equal(opened.posterior["beta"], draws["beta"])
    assert opened.sample_stats["diverging"].shape == (4, 1000)
    assert float(opened.observed_data["in_bed"].sum()) == 1559
    assert (tmp_path / "posterior.csv").read_text().startswith("name,mean,sd,")


def test_chains_that_disagree_stick_or_diverge_are_reported():
    good = np.random.default_rng(0).normal(size=(2, 400))
    summary = _summarised({"good": good, "apart": good + [[0], [1]], "stuck": 0 * good})
    disagree, few, diverged = _faults(summary, {"diverging": np.eye(2, 400, dtype=bool)})
    assert "on apart and stuck:" in disagree and "of apart" in few and "2 of 800" in diverged
    assert "beta and in_bed.sigma is flat" in _cautions(small_result().study, 0.0)[0]


def test_the_tails_are_the_outer_twentieths():
    draws = np.random.default_rng(0).uniform(size=(2, 2000))
    # The lowest 5% come in one run, among the next 6% that are scattered.
    draws[draws < 0.05] += 0.5
    draws[:, 500:600] *= 0.05
    assert _summarised({"x": draws})["x"].ess_tail < 60


def test_a_missing_extra_and_bad_settings_are_named(monkeypatch):
    with pytest.raises(fitting.InputError, match="chains: must be a whole number from 2"):
        fitting.sample_posterior(small_result(), chains=1)
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match="`bayes` extra"):
        fitting.sample_posterior(small_result())
