"""A comparison of t with something constant is a break, which is known before the solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma

import fracjax
from fracjax import Caputo, solve
from fracjax._numerics.rates import trace_flat, with_breaks, with_switches
from tests.fracjax.solver.test_gradients import differences

DAYS = np.array([2.0, 5.0])


def taken_apart(f):
    y = jnp.ones(1)
    rates, times = with_breaks(trace_flat(lambda t, y: f(t) * y, y), y, 0.0, 10.0)
    return with_switches(rates, y), sorted(times.tolist())


@pytest.mark.parametrize(
    ("f", "breaks"),
    [
        (lambda t: jnp.where(t > 2, 3.0, 1.0) + (5 >= t), [2, 5]),  # noqa: SIM300
        (lambda t: (t - 2 > 0) * 1.0 + (t - 2 <= 0) * jnp.sin(t), [2]),
        (lambda t: jnp.heaviside(1 - t / 4, 0.5) + jnp.sign(3 * t - 3), [1, 4]),
        (lambda t: jnp.maximum(t - 2, 1) + jnp.minimum(t, 7) + abs(t - 4), [3, 4, 7]),
        (lambda t: jnp.sum((t > DAYS) * DAYS), [2, 5]),
        (lambda t: jnp.array([1.0, 4.0, 9.0])[jnp.searchsorted(DAYS, t)], [2, 5]),
        (lambda t: jax.lax.cond(t < 6, jnp.cos, jnp.sin, t), [6]),
        (lambda t: 1.0 * (0 * t < 1) + (t > np.inf) + (t > -np.inf), [np.inf] * 3),
    ],
)
def test_ways_to_write_a_break(f, breaks):
    rates, times = taken_apart(f)
    assert times == breaks and rates.switches is None
    for t in np.arange(0.25, 10):
        assert rates(t, jnp.ones(1))[0] == pytest.approx(float(f(t)), rel=1e-15)


def test_a_comparison_that_is_not_straight_in_t_stays_a_switch():
    rates, times = taken_apart(lambda t: 1.0 * (t * t > 4) + (t > 1))
    assert times == [1] and rates.switches is not None


def test_forty_breaks_leave_the_solver_no_more_code_than_one():
    def lockdowns(count):
        def f(t):
            rate = 1.0
            for day in range(count):
                rate = jnp.where(t > day / 5, 1.0 + day, rate)
            return rate

        return len(taken_apart(f)[0].jaxpr.eqns)

    assert lockdowns(40) == lockdowns(1)


def three_jumps(t, y, days):
    """The product tells the pieces apart: no sum of single steps gives it."""
    after = [t > day for day in days]
    return jnp.stack([1.0 * after[0] + 2 * after[1] + 4 * after[2], 1.0 * after[0] * ~after[1]])


@jax.jit
def after_jumps(days, order):
    def solved(days):
        solution = solve(three_jumps, np.zeros(2), [1.5, 3.0], Caputo(order), days, breaks=[1.0])
        return solution.ys[1], (solution.ys[1], solution.stats["crossings"])

    return jax.jacrev(solved, has_aux=True)(days), jax.jacfwd(solved, has_aux=True)(days)[0]


@pytest.mark.parametrize("order", [1.0, 0.7, 0.3, 1.5])
@pytest.mark.parametrize("gap", [0, 3e-16, 1e-15, 1e-14, 1e-12, 1e-9, 1e-6, 0.3])
@pytest.mark.parametrize("first", [0.0, 1.0, 1.5, 2.2])
def test_breaks_that_fall_together_each_have_their_own_derivative(order, gap, first):
    days = first + gap * np.arange(3)
    (reverse, (values, _)), forward = after_jumps(days, order)
    effects = np.array([[1, 2, 4], [1, -1, 0]])
    exact = effects @ (3 - days) ** order / gamma(order + 1)
    np.testing.assert_allclose(values, exact, rtol=1e-7, atol=1e-8)
    for slopes in (reverse, forward):
        expected = -effects * (3 - days) ** (order - 1) / gamma(order)
        np.testing.assert_allclose(slopes, expected, rtol=1e-6, atol=1e-7)


def test_crossings_count_the_times_that_were_not_listed():
    for days, count in (([0.5, 2, 2.5], 3), ([1, 2, 2], 1), ([-1, 0, 4], 0)):
        assert after_jumps(np.array(days, float), 0.7)[0][1][1] == count


@jax.jit
def _values_alone(days, order):
    return solve(three_jumps, np.zeros(2), [1.5, 3.0], Caputo(order), days).ys[1]


@pytest.mark.parametrize("order", [1.0, 0.7, 0.3, 0.1])
def test_values_where_breaks_nearly_meet(order):
    for gap in 10.0 ** np.arange(-16, -3):
        for first in (0, 1, 1.5):
            days = first + gap * np.arange(3)
            exact = np.array([[1, 2, 4], [1, -1, 0]]) @ (3 - days) ** order / gamma(order + 1)
            np.testing.assert_allclose(_values_alone(days, order), exact, rtol=1e-7, atol=1e-8)


def test_breaks_within_rounding_of_the_end_leave_no_output_unread():
    for gap in (1e-15, 3e-15, 1e-14):
        assert _values_alone(3 - gap * np.arange(3, 0, -1), 1.0) == pytest.approx(0, abs=1e-12)


def test_a_break_a_switch_and_an_event_together():
    def f(t, y, x):
        threshold = jnp.where(t > x[0], 0.3, 2.0)
        return 1 - jnp.where(y > threshold, x[1], 0.2) * y

    @jax.jit
    def final(x):
        event = fracjax.Event(when=lambda t, y, x: t - x[2], change=lambda t, y, x: y + 0.5)
        return solve(f, 0.0, 3, Caputo(0.8), x, events=[event], rtol=1e-10).ys[0]

    x = np.array([1.0, 0.7, 2.0])
    np.testing.assert_allclose(jax.jit(jax.grad(final))(x), differences(final, x), rtol=1e-6)


def test_a_piece_outside_the_span_may_be_undefined():
    def final(a):
        return solve(lambda t, y, a: a / jnp.where(t > -1, 2, 0), 0.0, 3, Caputo(1), a).ys[0]

    assert jax.jit(jax.grad(final))(1.0) == pytest.approx(1.5)
