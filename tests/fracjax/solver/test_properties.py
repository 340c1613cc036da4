"""Identities that hold for any numbers."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from fracjax import Caputo, solve
from tests.reference import sir

quickly = settings(max_examples=15, deadline=None, derandomize=True, database=None)
orders = st.floats(0.1, 1.9)
sizes = st.floats(-6, 6).map(lambda exponent: 10**exponent)
TIMES = np.array([0.7, 3.0])


def forced(t, y, p):
    return p["gain"] * (p["drive"] * jnp.cos((t - p["t0"]) / p["unit"]) - y)


def response(order, y0=1.0, drive=1.0, t0=0.0, unit=1.0):
    args = {"gain": unit**-order, "drive": drive, "t0": t0, "unit": unit}
    return solve(forced, y0, t0 + unit * TIMES, Caputo(order), args, t0=t0).ys


@quickly
@given(orders, sizes, sizes)
def test_linearity(order, y0, drive):
    parts = y0 * response(order, 1.0, 0.0) + drive * response(order, 0.0, 1.0)
    np.testing.assert_allclose(response(order, y0, drive), parts, rtol=0, atol=1e-7 * (y0 + drive))


@quickly
@given(orders, st.floats(-1e4, 1e4), sizes)
def test_shifts_and_scalings_of_time(order, shift, unit):
    moved = response(order, t0=shift * unit, unit=unit)
    np.testing.assert_allclose(moved, response(order), rtol=0, atol=1e-7)


@quickly
@given(st.floats(0.2, 1), st.floats(0.1, 5), sizes)
def test_equal_orders_conserve_the_population(order, beta, total):
    args = {"beta": beta, "gamma": 0.4, "N": total}
    ys = solve(sir, total * np.array([0.999, 0.001, 0]), 10 * TIMES, Caputo(order), args).ys
    np.testing.assert_allclose(ys.sum(1), total, rtol=1e-11)


def last(x):
    return response(x[0], x[1], x[2])[-1]


forward, reverse = jax.jit(jax.jacfwd(last)), jax.jit(jax.grad(last))


@quickly
@given(orders, st.floats(-3, 3), st.floats(-3, 3))
def test_forward_and_reverse_gradients_agree(order, y0, drive):
    x = np.array([order, y0, drive])
    np.testing.assert_allclose(forward(x), reverse(x), rtol=1e-7, atol=1e-9)
