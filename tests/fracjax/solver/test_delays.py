"""Lags, against series, manufactured solutions and the references of dense product integration."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import fracjax
from fracjax import AtanganaBaleanu, Caputo, Event, SolveError, Status, solve


def lagging(t, y, args, past):
    return -past[0]


def series(t, lag, order, history=1.0):
    """D y = −y(t − lag) from y(0) = 1, by the method of steps."""
    with mpmath.workdps(40):
        t, lag = mpmath.mpf(t), mpmath.mpf(lag)

        def term(k, age):
            return (-1) ** k * max(age, 0) ** (k * order) / mpmath.gamma(k * order + 1)

        counts = range(1, min(int(t / lag) + 2, 150))
        return 1 + sum(
            history * term(k, t - (k - 1) * lag) + (1 - history) * term(k, t - k * lag)
            for k in counts
        )


@pytest.mark.parametrize("history", [1.0, 0.0])
@pytest.mark.parametrize("lag", [1.0, 0.3, 1e-3, 9.0])
@pytest.mark.parametrize("order", [0.4, 0.8, 1.0])
def test_a_lag_of_any_length_matches_its_series(order, lag, history):
    ts = np.linspace(0.25, 5, 20)
    found = solve(lagging, 1.0, ts, Caputo(order), delays=[lag], history=history, rtol=1e-10)
    exact = np.array([float(series(t, lag, mpmath.mpf(order), history)) for t in ts])
    assert np.abs(found.ys - exact).max() < 1e-9 * np.abs(exact).max()


def test_derivatives_in_the_lag_and_the_history_match_the_series():
    def final(x):
        options = {"delays": [x[0]], "history": lambda t, args: args, "rtol": 1e-10}
        return solve(lagging, 1.0, [4.7], Caputo(x[2]), x[1], **options).ys[0]

    backward, forward = jax.jit(jax.grad(final)), jax.jit(jax.jacfwd(final))
    for x in ([1.0, 0.3, 0.8], [0.02, 1.0, 0.6], [0.7, -1.0, 1.0]):
        steps, given = 1e-6 * np.eye(3), np.array(x)
        at = lambda x: series(4.7, x[0], mpmath.mpf(x[2]), mpmath.mpf(x[1]))  # noqa: E731
        exact = [float(at(given + step) - at(given - step)) / 2e-6 for step in steps]
        for mode in (backward, forward):
            np.testing.assert_allclose(mode(given), exact, rtol=1e-6)


def test_a_history_that_is_a_function():
    def f(t, y, args, past):
        powers = 2 * t**1.5 / math.gamma(2.5) - t**0.5 / math.gamma(1.5)
        return powers + t - 0.75 - y + past[0]

    ts = np.linspace(0, 6, 13)
    found = solve(f, 0.0, ts, Caputo(0.5), delays=[0.5], history=lambda t, _: t * t - t, rtol=1e-10)
    np.testing.assert_allclose(found.ys, ts * ts - ts, atol=1e-9)


def test_the_delayed_epidemic_matches_its_reference():
    def f(t, y, args, past):
        infection = 0.6 * y[0] * past[0][1] / 1e4
        return jnp.array([-infection, infection - 0.2 * y[1], 0.2 * y[1]])

    def infectious(lag):
        return solve(f, [9990.0, 10, 0], [30.0], Caputo(0.85), delays=[lag], rtol=1e-10).ys[0, 1]

    value, slope = jax.value_and_grad(infectious)(6.5)
    assert value == pytest.approx(190.60724109384802, rel=1e-9)
    assert slope == pytest.approx(-45.237076446435736, rel=1e-7)


def with_impulse(x):
    lag, day, size = x
    event = Event(at=day, change=lambda t, y, size: y + size)
    options = {"delays": [lag], "events": [event], "rtol": 1e-10}
    return solve(lagging, 1.0, [4.3], AtanganaBaleanu(0.7, 1.0), size, **options).ys[0]


def exact_with_impulse(lag, day, size):
    """Each echo applies the kernel 0.3 + 0.7 s^−0.7 once more."""

    def echo(k, age):
        terms = (
            math.comb(k, j) * 0.3 ** (k - j) * (0.7 * age**0.7) ** j / math.gamma(0.7 * j + 1)
            for j in range(k + 1)
        )
        return (-1) ** k * sum(terms) if age > 0 else 0.0

    free = 1 + sum(echo(k, 4.3 - (k - 1) * lag) for k in range(1, 20))
    return free + size * sum(echo(k, 4.3 - day - k * lag) for k in range(20))


def test_a_lag_with_an_impulse_under_atangana_baleanu():
    both = jax.jit(jax.value_and_grad(with_impulse))
    # In the second, an echo falls on the impulse.
    for x in np.array([[0.9, 1.3, 0.5], [1.0, 2.0, 0.5]]):
        value, gradient = both(x)
        steps = 1e-6 * np.eye(3)
        exact = [(exact_with_impulse(*x + h) - exact_with_impulse(*x - h)) / 2e-6 for h in steps]
        assert value == pytest.approx(exact_with_impulse(*x), rel=1e-9)
        np.testing.assert_allclose(gradient, exact, rtol=1e-6)


def test_two_lags_and_a_switch_that_reads_one():
    """y′ = −sign y(t − 1) is a sawtooth, and its lagged integral is checked at whole periods."""

    def f(t, y, args, past):
        return {"saw": jnp.where(past[0]["saw"] > 0, -1.0, 1.0), "sum": past[1]["saw"]}

    y0, ts = {"saw": 1.0, "sum": 0.0}, np.array([1.5, 2.3, 6.3, 9.0])
    found = solve(f, y0, ts, Caputo(1), delays=[1.0, 0.3], rtol=1e-10)
    np.testing.assert_allclose(found.ys["saw"], [-0.5, -0.7, -0.7, 0], atol=1e-9)
    np.testing.assert_allclose(found.ys["sum"][1:3], 0.3, atol=1e-9)


def test_late_echoes_of_a_low_order_are_within_the_tolerance():
    """The tenth echo is still rough, and a step across one can pass its error test by luck."""
    ts = np.linspace(0.25, 5, 20)
    for lag in np.linspace(0.2, 0.6, 100):
        found = solve(lagging, 1.0, ts, Caputo(0.4), delays=[lag], history=1.0, rtol=1e-10)
        exact = [float(series(t, lag, mpmath.mpf(0.4))) for t in ts]
        assert np.abs(found.ys - np.array(exact)).max() < 1e-10


def test_steps_grow_linearly_with_the_span():
    def f(t, y, args, past):
        return y * (1 - past[0])

    short, long = (solve(f, 0.5, [end], Caputo(0.95), delays=[2.0]) for end in (200.0, 2000.0))
    assert long.stats["steps"] < 11 * short.stats["steps"]
    with pytest.raises(SolveError, match="past_steps"):
        solve(f, 0.5, [20.0], Caputo(0.95), delays=[2.0], method=fracjax.Radau(past_steps=16))


def test_members_of_a_batch_have_their_own_lags():
    lags = np.array([0.0, 0.5, -1.0])
    options = {"delays": lambda lag: [lag], "throw": False}
    found = fracjax.solve_batch(lagging, 1.0, [2.0], Caputo(1), lags, **options)
    np.testing.assert_allclose(found.ys[:2, 0], [np.exp(-2), float(series(2, 0.5, 1))], rtol=1e-7)
    assert found.status[2] == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delays": [1.0, -2.0]}, "not negative, but holds -2"),
        ({"history": 1.0}, "`delays`, which is missing"),
        ({"delays": [1.0], "history": lambda t: t}, "two arguments"),
        ({"delays": []}, "at least one lag"),
        ({}, "three arguments"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(lagging, 1.0, [2.0], Caputo(1), **options)
