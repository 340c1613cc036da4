"""Peaks are those of the solution, whatever the output times."""

import numpy as np
import pytest

import fracjax
from fracjax.models import sir

START, ORDINARY = [1e6 - 10, 10, 0], fracjax.Caputo(1.0)


def exact(beta):
    threshold = 1e6 * 0.2 / beta
    return 1e6 - threshold * (1 + np.log(START[0] / threshold))


def test_a_single_solve():
    args = {"beta": 2.0, "gamma": 0.2, "N": 1e6}
    solution = fracjax.solve(sir, START, [150, 300], ORDINARY, args, peaks=True)
    assert solution.peak[1] == pytest.approx(exact(2.0), rel=1e-8)
    then = fracjax.solve(sir, START, [solution.peak_time[1], 300], ORDINARY, args).ys[0]
    assert then[0] == pytest.approx(1e5, rel=1e-5)


def test_a_batch():
    args = {"beta": np.linspace(1.9, 2.1, 60), "gamma": 0.2, "N": 1e6}
    summary = fracjax.summarize_batch(sir, START, [150, 300], ORDINARY, args)
    assert summary.peak[:, 1] == pytest.approx(exact(args["beta"]), rel=1e-8)
