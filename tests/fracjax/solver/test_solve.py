"""The default method against independent answers."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gamma
from scipy.integrate import solve_ivp

import fracjax
from fracjax import Caputo, Radau, solve
from tests.reference import CASES, linear, relative_error, seqir, solve_case

BENCHMARK = CASES["seqir-benchmark"]


@pytest.mark.parametrize("name", CASES)
def test_reference_case(name):
    assert relative_error(solve_case(CASES[name], rtol=1e-10).ys, CASES[name]["ys"]) < 1e-8


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-11])
def test_error_follows_the_tolerance(rtol):
    assert rtol / 1e4 < relative_error(solve_case(BENCHMARK, rtol=rtol).ys, BENCHMARK["ys"]) < rtol


def test_the_least_tolerance_is_met_to_rounding():
    assert relative_error(solve_case(BENCHMARK, rtol=1e-13).ys, BENCHMARK["ys"]) < 1e-12


def test_order_one_agrees_with_scipy():
    y0, ts, p = BENCHMARK["y0"], BENCHMARK["ts"], BENCHMARK["parameters"]
    f = jax.jit(lambda t, y: seqir(t, y, p))
    expected = solve_ivp(f, (0, 120), y0, "DOP853", ts, rtol=1e-13, atol=1e-16).y.T
    assert relative_error(solve(seqir, y0, ts, Caputo(1), p, rtol=1e-10).ys, expected) < 1e-10


@pytest.mark.parametrize("order", [0.3, 0.5, 0.9])
def test_power_of_a_state_that_starts_at_zero(order):
    def f(t, y, a):
        return (
            40320 * t ** (8 - a) / gamma(9 - a)
            - 3 * gamma(5 + a / 2) * t ** (4 - a / 2) / gamma(5 - a / 2)
            + 9 * gamma(a + 1) / 4
            + (1.5 * t ** (a / 2) - t**4) ** 3
            - y**1.5
        )

    ts = np.linspace(0.1, 1, 10)
    exact = ts**8 - 3 * ts ** (4 + order / 2) + 2.25 * ts**order
    assert relative_error(solve(f, 0, ts, Caputo(order), order, rtol=1e-10).ys, exact) < 1e-9


def test_brusselator_with_an_order_above_one():
    def f(t, state, _):
        x, y = state
        return [1 - 4 * x + x * x * y, 3 * x - x * x * y]

    solution = solve(f, [1.2, 2.8], 220, Caputo([1.3, 0.8]), dy0=[1, 0], rtol=1e-10)
    np.testing.assert_allclose(solution.ys[0], [1.0097684171, 2.1581264031], rtol=0, atol=1e-6)


def test_kink_in_the_forcing():
    def f(t, y, _):
        return t**0.3 / gamma(1.3) - 2 * jnp.maximum(t - 1, 0) ** 1.3 / gamma(2.3)

    ts = np.linspace(0.1, 2, 20)
    exact = ts - np.maximum(ts - 1, 0) ** 2
    assert relative_error(solve(f, 0, ts, Caputo(0.7), rtol=1e-10).ys, exact) < 1e-8


@pytest.mark.parametrize("order", [0.01, 0.5, 0.999999, 1, 1.000001, 1.5, 1.99])
@pytest.mark.parametrize("size", [1e-8, 1e9])
def test_orders_and_sizes_at_the_extremes(order, size):
    ts = np.array([0.5, 10.0])
    exact = size * fracjax.mittag_leffler(-(ts**order), order)
    ys = solve(linear, [size], ts, Caputo(order), {"rate": -1.0}, rtol=1e-10).ys
    np.testing.assert_allclose(ys[:, 0], exact, rtol=0, atol=1e-9 * size)


@pytest.mark.parametrize("order", [1.1, 1.5, 1.99])
def test_long_spans_above_order_one(order):
    ts = np.array([20.0, 200.0])
    solution = solve(linear, [1.0], ts, Caputo(order), {"rate": -1.0}, rtol=1e-10)
    exact = fracjax.mittag_leffler(-(ts**order), order)
    np.testing.assert_allclose(solution.ys[:, 0], exact, rtol=0, atol=1e-10)
    assert solution.stats["steps"] < 1000


def test_evaluate_is_accurate_close_to_the_start_and_residual_is_small():
    solution = solve(linear, [1.0], [0.5, 10.0], Caputo(0.5), {"rate": -1.0}, rtol=1e-10)
    ts = np.array([1e-8, 0.01, 3.3, 0])
    exact = fracjax.mittag_leffler(-np.sqrt(ts), 0.5)
    np.testing.assert_allclose(solution.evaluate(ts)[:, 0], exact, rtol=1e-9)
    assert 0 < np.max(abs(solution.residual([0.7, 3.3, 9.0]))) < 1e-8
    with pytest.raises(ValueError, match="solved span"):
        solution.evaluate(11)


def test_banded_diffusion_matches_its_slowest_mode():
    size = 101
    shape = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))
    rate = -4 * (size + 1) ** 2 * np.sin(np.pi / (2 * size + 2)) ** 2

    def f(t, y, _):
        return (size + 1) ** 2 * jnp.diff(jnp.pad(y, 1), 2)

    ts = np.array([0.01, 1.0])
    exact = fracjax.mittag_leffler(rate * ts**0.6, 0.6)[:, None] * shape
    for method in (Radau(bandwidth=1), Radau()):
        assert relative_error(solve(f, shape, ts, Caputo(0.6), method=method).ys, exact) < 1e-8


def test_32_bit():
    with jax.enable_x64(False):
        ys = solve_case(BENCHMARK).ys
        assert ys.dtype == np.float32
        with pytest.raises(ValueError, match="jax_enable_x64"):
            solve_case(BENCHMARK, rtol=1e-8)
    assert relative_error(ys, BENCHMARK["ys"]) < 1e-4


SINGLE_KERNEL = """
import math, jax, jax.numpy as jnp, numpy as np, fracjax
from fracjax._jax import single_kernel
jax.config.update("jax_enable_x64", True)
table = jnp.array([1.0, 2.0])
def solved(args, ts):
    f = lambda t, y, args: -table[1] * args["rate"] * y
    return fracjax.solve(f, 1.0, ts, fracjax.Caputo(1), args, breaks=[0.3]).ys
for unused, count in [(jnp.zeros(3), 5), (jax.random.key(0), 5), (None, 5000)]:
    args, ts = {"rate": jnp.array(0.5), "unused": unused}, np.linspace(0, 1, count)
    np.testing.assert_allclose(solved(args, ts), np.exp(-ts), rtol=1e-8)
np.testing.assert_allclose(jax.jit(lambda: solved(args, ts))(), np.exp(-ts), rtol=1e-8)
# An order for each of many states makes a sum longer than any real one in a kernel may be.
orders = np.linspace(0.5, 1, 12)
ends = lambda a: fracjax.solve(lambda t, y, _: -y, np.ones(12), [1.0], fracjax.Caputo(a)).ys[0]
lowered = jax.jit(ends).lower(orders)
assert ("xla_cpu_small_call" in lowered.as_text()) == single_kernel._is_on()
exact = [np.e * math.erfc(1), np.exp(-1)]
np.testing.assert_allclose(np.asarray(lowered.compile()(orders))[[0, -1]], exact, rtol=1e-8)
"""


def test_one_kernel_and_its_fallbacks_with_xla_as_users_have_it():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    done = subprocess.run([sys.executable, "-c", SINGLE_KERNEL], env=environment, check=False)
    assert done.returncode == 0
