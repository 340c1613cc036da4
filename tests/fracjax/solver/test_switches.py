"""Switches in f are found, located and differentiated, with no word from the caller."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.special import gamma

import fracjax
from benchmarks import reliability
from fracjax import Caputo, Status, solve
from tests.fracjax.solver.test_gradients import differences

MODES = pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])


def lockdown(t, y, args):
    beta, level = args
    infection = jnp.where(y[2] > level, 0.4, 1) * beta * y[0] * y[1] / 10_000
    return jnp.stack([-infection, infection - 0.2 * y[1], 0.2 * y[1]])


@MODES
def test_reference_switch_in_the_state(mode):
    """The answers are from dense product integration."""

    def infectious(x):
        solution = solve(lockdown, [9990, 10, 0], 30, Caputo(0.85), tuple(x), rtol=1e-10)
        return solution.ys[0, 1], (solution.ys[0, 1], solution.stats)

    slopes, (value, stats) = jax.jit(mode(infectious, has_aux=True))(np.array([0.6, 500]))
    assert value == pytest.approx(566.7397492154824, rel=1e-10)
    np.testing.assert_allclose(slopes, [2135.0348381391073, 0.5803783045999656], rtol=1e-7)
    assert stats["crossings"] == 1


def countdown(t, y, a):
    return jnp.stack([-a, jnp.where(y[0] > 0, 1.0, 0.0)])


@pytest.mark.thorough
def test_second_derivatives_of_a_crossing_in_the_rate_and_the_order():
    def solved(x):
        return solve(countdown, [1, 0], 1, Caputo(x[1]), x[0], rtol=1e-10).ys[0, 1]

    def exact(x):
        a, order = x
        size = jax.scipy.special.gamma(order + 1)
        return (1 - (1 - (size / a) ** (1 / order)) ** order) / size

    both = jax.jit(jax.jacfwd(lambda x: (jax.grad(solved)(x),) * 2, has_aux=True))
    for x in np.array([[2, 1], [2, 0.8], [3, 0.4]]):
        hessian, slope = both(x)
        np.testing.assert_allclose(slope, jax.grad(exact)(x), rtol=1e-7)
        np.testing.assert_allclose(hessian, jax.hessian(exact)(x), rtol=1e-5, atol=1e-8)


def pulses(t, y, p):
    """Ways to write a pulse that lasts from c − w to c + w."""
    c, w = p
    edges = jnp.stack([c - w, c + w])
    return jnp.stack(
        [
            1.0 * (t > c - w) * (t < c + w),
            jnp.where(abs(t - 2 * c) < w, 1.0, 0.0),
            jnp.heaviside(jnp.exp(-(((t - 3 * c) / w) ** 2)) - np.exp(-1), 0.5),
            lax.cond((t - 4 * c + w) * (t - 4 * c - w) < 0, lambda: 1.0, lambda: 0.0),
            jnp.array([0.0, 1.0, 0.0])[jnp.searchsorted(edges, t - 4 * c)],
            (jnp.sign(t - 6 * c + w) - jnp.sign(t - 6 * c - w)) / 2,
        ]
    )


@jax.jit
def after_pulses(p, order):
    def solved(p):
        return (solve(pulses, np.zeros(6), 730, Caputo(order), p).ys[0],) * 2

    return jax.jacrev(solved, has_aux=True)(p)


@pytest.mark.parametrize("order", [1.0, 0.7])
@pytest.mark.parametrize("width", [0.5, 1e-3])
def test_a_pulse_of_any_length_is_found(order, width):
    def exact(p):
        left = 730 - p[0] * np.arange(1, 7)
        return ((left + p[1]) ** order - (left - p[1]) ** order) / gamma(order + 1)

    p = np.array([101.3, width])
    slopes, values = after_pulses(p, order)
    np.testing.assert_allclose(values, exact(p), rtol=1e-7)
    np.testing.assert_allclose(slopes, jax.jacfwd(exact)(p), rtol=1e-6, atol=1e-7)


def test_periodic_switches():
    def f(t, y, _):
        return [t % 7 < 2, jnp.floor(t / 50), jnp.cos(2 * np.pi * t / 35) > np.cos(0.01)]

    solution = solve(f, np.zeros(3), 140, Caputo(1))
    np.testing.assert_allclose(solution.ys[0], [40, 130, 4 * 35 * 0.01 / np.pi], rtol=1e-9)


def two_days(t, y, x):
    return (t > x[0]) + 2.0 * (t >= x[1]) + 4.0 * (y > x[2]) - y / 4


@pytest.mark.parametrize("kind", [Caputo, fracjax.AtanganaBaleanu])
@pytest.mark.thorough
def test_switches_that_fall_together_or_on_a_break(kind):
    @jax.jit
    def final(x):
        return solve(two_days, 0.5, 3, kind(0.8), x, breaks=[1.0], rtol=1e-10).ys[0]

    slope = jax.jit(jax.grad(final))
    for x in np.array([[1, 1, 99], [1.5, 1.5, 99], [0.5, 2, 0.9], [0.5, 1, 1.5]]):
        np.testing.assert_allclose(slope(x), differences(final, x), rtol=1e-6, atol=1e-8)


def doses(t, y, births):
    return births - 30 * (y > 0)


def test_a_supply_that_runs_out_stays_out_whatever_the_outputs():
    for ts in ([3.0, 10 / 3, 50], [0.001, 3.34, 3.35], [49, 49.5, 50]):
        expected = np.maximum(100 - 30 * np.array(ts), 0)
        np.testing.assert_allclose(solve(doses, 100, ts, Caputo(1), 0.0).ys, expected, atol=1e-9)


@pytest.mark.parametrize(("order", "births"), [(1.0, 10.0), (0.8, 0.0), (0.5, 10.0)])
def test_sliding_is_named(order, births):
    arrival = (100 * gamma(order + 1) / (30 - births)) ** (1 / order)
    for ts in ([1.0, 40, 50], [1.0, 49, 49.5]):
        solution = solve(doses, 100, ts, Caputo(order), births, throw=False)
        assert solution.status == Status.SLIDING and "gradual" in solution.status.message
        assert solution.t_reached == pytest.approx(arrival, rel=1e-6)
        assert np.isfinite(solution.ys[0]) and np.isnan(solution.ys[1:]).all()


def test_errors_at_a_low_order_are_not_taken_for_sliding():
    family = "switches in the state and in time"
    assert all(reliability.error_ratio(family, seed, 1e-12) < 100 for seed in range(50, 56))


def test_a_threshold_just_under_a_peak_is_met():
    def f(t, y, level):
        return [jnp.cos(t), 1.0 * (y[0] > level)]

    for depth in (1e-2, 1e-5):
        above = solve(f, [0, 0], 3, Caputo(1), 1 - depth, rtol=1e-11).ys[0, 1]
        assert above == pytest.approx(2 * np.arccos(1 - depth), rel=1e-6)


@pytest.mark.optimised
def test_a_crossing_that_rounding_ties():
    """A fused multiply-add makes the margin negative while the comparison still sees equals."""

    def f(t, y, p):
        return jnp.minimum(p[0] * y, p[1])

    for rate, cap in np.random.default_rng(0).uniform([0.3, 2], [0.9, 9], (40, 2)):
        solution = solve(f, 1.0, 20, Caputo(1), np.array([rate, cap]), max_steps=200)
        expected = cap / rate + cap * (20 - np.log(cap / rate) / rate)
        assert solution.ys[0] == pytest.approx(expected, rel=1e-8)


def test_guards_at_zero_change_nothing():
    def f(t, y, rate):
        kept = jnp.maximum(y, 0)
        return [-rate * kept[0], rate * kept[0] - kept[1] ** 1.5, jnp.where(y[1] > 0, y[1], 0)]

    def plain(t, y, rate):
        return [-rate * y[0], rate * y[0] - (y[1] ** 2) ** 0.75, y[1]]

    def final(g):
        def solved(x):
            return solve(g, jnp.array([1, 0, 0]) * x[2], 20, Caputo(x[1]), x[0]).ys.sum(0)[2]

        return jax.jit(jax.value_and_grad(solved))

    guarded, expected = final(f), final(plain)
    for x in np.array([[9.0, 1, 1], [2, 0.6, 1]]):
        np.testing.assert_allclose(np.hstack(guarded(x)), np.hstack(expected(x)), rtol=1e-6)


@MODES
def test_a_jump_that_cannot_be_located_has_no_derivative(mode):
    def f(t, y, x):
        return jnp.argmax(jnp.stack([x, t])) - y

    def solved(x):
        solution = solve(f, 1.0, [1.0, 3.0], Caputo(0.8), x)
        return solution.ys, solution.stats["unlocated_jumps"]

    jacobian = jax.jit(mode(solved, has_aux=True))
    for x in (1.0, 1.7):
        slopes, count = jacobian(x)
        assert np.isnan(slopes[1]) and count >= 1
    slopes, count = jacobian(4.0)
    assert slopes.tolist() == [0, 0] and count == 0


def test_a_fixed_mesh_has_no_derivative_through_a_jump():
    def solved(a):
        method = fracjax.methods.TwoStepLagrange(64)
        return solve(countdown, [1, 0], 1, Caputo(1), a, method=method, rtol=0.5).ys[0]

    slopes = jax.jit(jax.jacfwd(solved))
    assert np.isnan(slopes(2.0)).all()
    np.testing.assert_allclose(slopes(0.5), [-1, 0], atol=1e-9)


def test_a_smooth_f_has_no_switches():
    def f(t, y, rate):
        return jnp.where(rate > 0, rate, 0) * jnp.tanh(y) * (lax.stop_gradient(t) >= 0)

    stats = jax.eval_shape(lambda rate: solve(f, 1.0, 1.0, Caputo(0.8), rate).stats, 1.0)
    assert set(stats) == {"steps", "rejected_steps", "newton_iterations", "f_evaluations"}
