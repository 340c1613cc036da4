"""Derivatives of `solve`, against references and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fracjax
from fracjax import Caputo, solve
from tests.reference import GRADIENTS, seqir


def differences(function, x, step=1e-3):
    """Fourth-order central differences, along the last axis."""
    columns = [
        (8 * (function(x + e) - function(x - e)) - function(x + 2 * e) + function(x - 2 * e))
        / (12 * step)
        for e in step * np.eye(len(x))
    ]
    return np.stack(columns, axis=-1)


def seqir_at_30(x):
    case = GRADIENTS[0]
    args = case["parameters"] | {"beta": x[0]}
    return solve(seqir, case["y0"], case["t"], Caputo(x[1]), args, rtol=1e-9).ys[0]


@pytest.mark.parametrize(
    "mode", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.optimised)]
)
def test_reference_gradients_under_vmap(mode):
    points = np.array([[g["parameters"]["beta"], g["operator"]["order"]] for g in GRADIENTS])
    for found, case in zip(jax.vmap(mode(seqir_at_30))(points), GRADIENTS, strict=True):
        np.testing.assert_allclose(found[:, 0], case["d_beta"], rtol=1e-6)
        np.testing.assert_allclose(found[:, 1], case["d_order"], rtol=1e-6)


def switched(t, y, args):
    rate, switch = args
    return rate * y + (t > switch)


@jax.jit
def switched_in_everything(x):
    rate, switch, order, y0, t0, early, late = x
    times = jnp.stack([late, early])
    options = {"t0": t0, "breaks": switch, "rtol": 1e-11}
    return solve(switched, y0, times, Caputo(order), (rate, switch), **options).ys


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_every_input(mode):
    jacobian = jax.jit(mode(switched_in_everything))
    x = np.array([-1, 1.3, 0.7, 0, 0, 0.6, 3])
    assert switched_in_everything(x)[0] == pytest.approx(0.7070880867461697, abs=1e-10)
    assert jacobian(x)[0, 1] == pytest.approx(-0.11066571435462695, abs=1e-8)
    for order in (0.7, 1.0, 1.4):
        x[2:4] = order, 0.4
        expected = differences(switched_in_everything, x)
        np.testing.assert_allclose(jacobian(x), expected, rtol=1e-6, atol=1e-8)


def test_hessian_matches_the_mittag_leffler_function():
    def solved(x):
        return solve(lambda t, y, rate: rate * y, 1.0, 2.0, Caputo(x[1]), x[0]).ys[0]

    exact = jax.jit(lambda x: fracjax.mittag_leffler(x[0] * 2 ** x[1], x[1]))
    hessian = jax.jit(jax.hessian(solved))
    for x in np.array([[-1.0, 0.8], [-1.0, 1.0]]):
        expected = differences(lambda x: differences(exact, x, 5e-3), x, 5e-3)
        np.testing.assert_allclose(hessian(x), expected, rtol=1e-6, atol=1e-7)


@jax.jit
def every_operator(x):
    operators = [
        fracjax.AtanganaBaleanu(x[0], x[1]),
        fracjax.CaputoFabrizio(x[2]),
        fracjax.Prabhakar(x[3], x[4], x[5], x[6]),
        fracjax.DistributedOrder(lambda a: 1 + x[7] * a, x[4], x[5], -x[6]),
        fracjax.TimeScaled(fracjax.MultiTerm(x[8:10], x[10:12]), x[12]),
    ]

    def f(t, y, switch):
        return (t > switch) - y**2

    blocks = fracjax.Blockwise(operators, [1] * 5)
    return solve(f, np.ones(5), 2.0, blocks, x[13], breaks=x[13], rtol=1e-10).ys.sum()


def test_every_number_of_every_operator():
    x = np.array([0.7, 1.1, 0.8, 0.6, 0.8, 0.4, 0.5, 2, 0.9, 0.3, 1, 0.5, 2, 0.9])
    expected = differences(every_operator, x)
    np.testing.assert_allclose(jax.grad(every_operator)(x), expected, rtol=1e-6, atol=1e-8)


def test_roots_at_zero_and_nan_outside_the_span():
    def f(t, y, rate):
        inside = 0 * jnp.sqrt(t * (2 - t))
        return jnp.stack([rate + inside, rate * jnp.sqrt(y[0]), y[0] ** rate])

    def final(rate):
        return solve(f, [0, 0, 0], 2, Caputo(0.6), rate).ys.sum()

    def exact(rate):
        def integral(p):
            return (
                jax.scipy.special.gamma(p + 1) / jax.scipy.special.gamma(p + 1.6) * 2 ** (p + 0.6)
            )

        first = rate / jax.scipy.special.gamma(1.6)
        return (
            rate * integral(0)
            + rate * first**0.5 * integral(0.3)
            + first**rate * integral(0.6 * rate)
        )

    rates = np.array([0.7, 1.5])
    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(g)))(rates) for g in (final, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_long_solves_reverse_through_checkpoints():
    def final(x):
        return solve(lambda t, y, w: jnp.sin(w * t) - y, 0.0, 250.0, Caputo(1), x[0])

    def exact(w):
        return (jnp.sin(250 * w) - w * jnp.cos(250 * w)) / (1 + w**2)

    slope, stats = jax.grad(lambda x: ((s := final(x)).ys[0], s.stats), has_aux=True)(jnp.ones(1))
    assert stats["steps"] > 4 * 64
    assert slope[0] == pytest.approx(float(jax.grad(exact)(1.0)), rel=1e-6)


def _exchange(t, y, rates):
    """Five states with a flow between each two, in both directions, that crowding slows."""
    flows = rates[:25].reshape(5, 5) * y / (1 + y[:, None])
    return jnp.where(t > rates[25], 0.5, 1) * (flows.sum(axis=1) - flows.sum(axis=0))


@pytest.mark.parametrize("order", [1.0, 0.8])
def test_many_tangents_side_by_side_are_each_as_alone(order):
    """The order of 1 is known under `jit`, so that program holds no memory."""
    x = np.r_[np.random.default_rng(0).uniform(0.1, 30, 25) ** 0.5, 0.7]

    def solved(x):
        return solve(_exchange, np.arange(5.0), [0.5, 2], Caputo(order), x, rtol=1e-10).ys

    direction = np.random.default_rng(1).standard_normal(len(x))
    along = differences(jax.jit(lambda step: solved(x + step[0] * direction)), np.zeros(1))
    found = jax.jit(jax.jacfwd(solved))(x) @ direction
    np.testing.assert_allclose(found, np.reshape(along, found.shape), rtol=1e-6, atol=1e-8)
