"""Searches as the members of one batch, on problems whose answers are known."""

import logging

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from fitting import Fitted, fit
from fitting._base.progress import silent
from fitting._inference.search.objective import Objective
from fitting._inference.search.refits import refit
from fitting._inference.search.starts import search
from fitting._prediction import blocks
from tests.fitting.inference.studies import IN_BED, school
from tests.fitting.inference.test_uncertainty import LOGS, TIMES, blowing_up, regression


def test_a_batch_scores_each_member_and_rules_out_failures():
    objective, rates = Objective(blowing_up(Fitted(0.9))), np.array([0.5, 1.5, 0.9])
    times = objective.times[0]
    exact = [-stats.norm.logpdf(1 / (1 - times), 1 / (1 - c * times), 0.1).sum() for c in rates]
    assert objective.at(rates[:, None]).value == pytest.approx([exact[0], np.inf, exact[2]])


def test_many_starts_end_together():
    stages = set()
    result = fit(
        blowing_up(Fitted(0.9)), starts=8, intervals="none", progress=lambda *at: stages.add(at)
    )
    assert (result.search.starts, result.search.agreed) == (8, 8)
    assert result.values["c"] == pytest.approx(1, rel=1e-6)
    assert ("Searching", 8, 8) in stages


def test_refits_are_the_fits_to_each_data_set_and_a_failure_holds_up_none():
    optimum = search(Objective(regression()), silent)
    logs = LOGS + 0.1 * np.random.default_rng(1).standard_normal((70, len(TIMES)))
    logs[3, 5] = np.nan
    before = optimum.objective.solves
    found = refit(optimum, np.exp(logs), tolerance=1e-6)
    sound = np.arange(70) != 3
    slopes, intercepts = np.polyfit(TIMES, logs[sound].T, 1)
    assert pytest.approx(np.array([-slopes, np.exp(intercepts)]), 1e-5) == found.values[sound, :2].T
    assert (found.converged == sound).all() and found.objective[3] == np.inf
    assert optimum.objective.solves - before < 70 * 6


@pytest.mark.parametrize("start", [0.0, 1e-3, 50.0])
def test_each_solve_finds_its_best_overdispersion(start):
    objective = Objective(school(likelihood="negative_binomial"))
    points = objective.at(np.array([[1.7, 0.5, start], [1.0, 0.9, start]]))
    for value, (*means, k) in zip(points.value, points.predicted, strict=True):

        def misfit(log_k, means=np.array(means)):  # noqa: B008
            return -stats.nbinom.logpmf(
                IN_BED, np.exp(-log_k), 1 / (1 + np.exp(log_k) * means)
            ).sum()

        best = optimize.minimize_scalar(misfit, (-3, 0), tol=1e-10)
        assert (value, k) == pytest.approx((best.fun, np.exp(best.x)), rel=1e-6)


def test_more_members_and_more_stages_compile_nothing(caplog):
    fit(regression(), starts=2)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        fit(regression(), starts=40, intervals="profile", bootstrap=50)
    assert not [line for line in caplog.messages if "Compiling" in line]


def test_workers_have_the_callers_settings():
    def program(block, count):
        return np.full(len(block), jax.config.jax_default_matmul_precision == "float32")

    with jax.default_matmul_precision("float32"):
        assert blocks.in_blocks(program, np.zeros(100), workers=2).all()
