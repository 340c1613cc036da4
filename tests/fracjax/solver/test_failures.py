"""A solve that cannot succeed says why and when, and returns no plausible number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fracjax
from fracjax import Caputo, SolveError, Status, solve


def mixture(t, y, c):
    return c[0] * y**2 + c[1] * jnp.sign(y) + c[2] * jnp.sqrt(c[3] - t) + c[4] * y


def solved(c, order=1.0, **options):
    return solve(mixture, 1.0, [0.5, 2.0], Caputo(order), np.array(c, float), **options)


@pytest.mark.parametrize(
    ("c", "status", "time"),
    [
        ([1, 0, 0, 9, 0], Status.BLOW_UP, 1.0),
        ([0, -1, 0, 9, 0], Status.SLIDING, 1.0),
        ([0, 0, 1, 1.5, 0], Status.NOT_FINITE, 1.5),
    ],
)
def test_cause_and_time(c, status, time):
    solution = solved(c, throw=False)
    assert (solution.status, solution.success) == (status, False)
    assert solution.t_reached == pytest.approx(time, rel=1e-6)
    assert np.isfinite(solution.ys[0]) and np.isnan(solution.ys[1])
    with pytest.raises(SolveError, match=status.name) as raised:
        solved(c)
    assert raised.value.time == solution.t_reached


@pytest.mark.parametrize("order", [0.3, 0.7, 1.5])
def test_fractional_blow_up(order):
    solution = solved([4, 0, 0, 9, 0], order, throw=False)
    assert solution.status == Status.BLOW_UP and np.isnan(solution.ys[1])


def test_overflow_is_a_blow_up():
    assert solved([0, 0, 0, 9, 1000], throw=False).status != Status.SUCCESS


def test_exhausted_steps():
    solution = solved([0, 0, 0, 9, -1], 0.5, max_steps=5, throw=False)
    assert solution.status == Status.MAX_STEPS and 0 < solution.t_reached < 0.5
    assert np.isnan(solution.ys).all()


def test_under_a_trace_failure_is_a_status():
    def one(order, y0):
        return solve(mixture, y0, [0.5, 2.0], Caputo(order), jnp.array([1.0, 0, 0, 9, 0]))

    batch = jax.jit(jax.vmap(one))(np.array([1, 1, 4.5, 1]), np.array([0.1, 1, 0.1, np.nan]))
    expected = [Status.SUCCESS, Status.BLOW_UP, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert batch.status.tolist() == expected
    np.testing.assert_array_equal(np.isnan(batch.ys), [[0, 0], [0, 1], [1, 1], [1, 1]])


def test_under_a_trace_a_rough_answer_is_nan_unless_asked_for():
    def rough(throw):
        method = fracjax.methods.TwoStepLagrange(8)
        return solve(lambda t, y, _: -y, 1.0, 4.0, Caputo(0.5), method=method, throw=throw)

    strict, lenient = jax.jit(lambda: (rough(True), rough(False)))()
    assert strict.status == lenient.status == Status.TOLERANCE_NOT_MET
    assert np.isnan(strict.ys).all() and np.isfinite(lenient.ys).all()


@pytest.mark.parametrize("order", [0.01, 0.03, 0.1, 0.2])
@pytest.mark.parametrize("growth", [4.0, 30.0])
def test_fast_growth_at_a_low_order_never_lands_on_the_unstable_equilibrium(order, growth):
    # Two alike, so that their crossings cannot hide in the determinant's sign.
    def logistic(t, y, rate):
        return rate * y * (1 - y)

    problem = (logistic, [1e-3, 1e-3], 14, Caputo(order), growth)
    for method in (None, fracjax.Radau(resolution=1e-60)):
        solution = solve(*problem, method=method, throw=False)
        if solution.success or (method and growth ** (-1 / order) > 1e-50):
            assert np.all((solution.ys > 0.7) & (solution.ys < 1))
        else:
            assert "resolution" in solution.status.message


def jumped(c):
    operator = fracjax.CaputoFabrizio(0.5)
    return solve(mixture, 1.0, [1e-9, 1e-8], operator, np.array(c, float), throw=False)


@pytest.mark.parametrize("c", [[1, 0, 0, 9, 0], [0, 0, 0, 9, 3]])
def test_a_jump_with_no_connected_root(c):
    solution = jumped(c)
    assert (solution.status, solution.t_reached) == (Status.JUMP_FAILED, 0)
    assert np.isnan(solution.ys).all()


def test_a_jump_with_two_roots_takes_the_connected_one():
    # y = 1 + 0.2 y² has the roots (5 ± √5)/2.
    assert jumped([0.4, 0, 0, 9, 0]).ys[0] == pytest.approx((5 - 5**0.5) / 2, rel=1e-7)


def test_a_growing_kernel_is_right_or_says_so():
    # With gamma = 0 the kernel is Caputo's, though the modes must allow for growth.
    for span in (3.0, 10.0, 30.0, 300.0):
        operator = fracjax.Prabhakar(0.5, 1, 0, 1)
        solution = solve(lambda t, y, _: -y, 1.0, span, operator, throw=False)
        if span < 10 or solution.success:
            exact = fracjax.mittag_leffler(-(span**0.5), 0.5)
            assert solution.ys[0] == pytest.approx(float(exact), rel=1e-6)
        else:
            assert solution.status == Status.KERNEL_INACCURATE and np.isnan(solution.ys[0])
