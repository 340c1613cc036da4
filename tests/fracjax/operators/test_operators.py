"""Operators: their ranges, the limits in which they meet, and a user's own."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammainc

from benchmarks import reliability
from fracjax import (
    AtanganaBaleanu,
    Blockwise,
    Caputo,
    CaputoFabrizio,
    DistributedOrder,
    MultiTerm,
    Operator,
    Prabhakar,
    TimeScaled,
    solve,
)

TWINS = [
    (AtanganaBaleanu(1), Caputo(1)),
    (CaputoFabrizio(1), Caputo(1)),
    (Prabhakar(0.7, 0.5, 0, -2), Caputo(0.7)),
    (Prabhakar(0.7, 0.5, 0.4, 0), Caputo(0.7)),
    (Prabhakar(0.9, 0.6, 1, -2), MultiTerm([0.9, 0.3], [1, 2])),
    (MultiTerm([0.6], [1]), Caputo(0.6)),
    (TimeScaled(Caputo(0.6), 7), MultiTerm([0.6], [7**-0.4])),
]


def test_one_operator_becomes_another():
    operators = [operator for pair in TWINS for operator in pair]
    blocks = Blockwise(operators, [1] * len(operators))
    y0 = np.full(len(operators), 0.1)
    ys = solve(lambda t, y, _: y * (1 - y), y0, [0.5, 4], blocks, rtol=1e-10).ys
    np.testing.assert_allclose(ys[:, 0::2], ys[:, 1::2], rtol=1e-9)
    np.testing.assert_allclose(ys[:, 0], 1 / (1 + 9 * np.exp([-0.5, -4])), rtol=1e-9)


def test_a_narrowing_weight_tends_to_caputo():
    s = np.array([[0.3 + 1j], [20.0 + 0j]])

    def gap(width):
        bump = DistributedOrder(
            lambda a: jnp.exp(-(((a - 0.6) / width) ** 2)) / (width * np.sqrt(np.pi))
        )
        return np.max(abs(bump.symbol(s) / Caputo(0.6).symbol(s) - 1))

    assert gap(0.04) / gap(0.02) == pytest.approx(4, rel=0.01)


def test_an_operator_is_one_small_class():
    class Tempered(Operator):
        order: float
        rate: float

        def symbol(self, s):
            return (s + self.rate) ** self.order

    ts = np.array([0.5, 5.0])
    ys = solve(lambda t, y, _: 1.0, 0.0, ts, Tempered(0.6, 2.0)).ys
    np.testing.assert_allclose(ys, gammainc(0.6, 2 * ts) / 2**0.6, rtol=1e-8)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: Caputo(0), "order"),
        (lambda: Caputo([0.5, 4.1]), "order"),
        (lambda: Caputo(np.nan), "order"),
        (lambda: Caputo("half"), "order"),
        (lambda: AtanganaBaleanu(1.1), "order"),
        (lambda: AtanganaBaleanu(0.5, 0), "normalization"),
        (lambda: CaputoFabrizio(-0.1), "order"),
        (lambda: Prabhakar(0.5, 1.5, 0, 0), "rho"),
        (lambda: DistributedOrder(lambda a: a - 0.5), "weight"),
        (lambda: MultiTerm([0.5], [-1]), "coefficients"),
        (lambda: MultiTerm([0.5, 0.2], [1]), "orders"),
        (lambda: TimeScaled(Caputo(0.5), 0), "time_scale"),
    ],
)
def test_numbers_out_of_range_are_named(build, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        build()


@pytest.mark.parametrize("family", reliability.FAMILIES)
def test_random_problems_with_known_answers(family):
    assert all(reliability.error_ratio(family, seed, 1e-7) < 10 for seed in range(4))
