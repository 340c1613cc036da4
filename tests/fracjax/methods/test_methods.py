"""What every method of fixed resolution must do, whichever paper it comes from."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import optimize, special

import fracjax
from fracjax import Status
from fracjax.methods import (
    ChebyshevCollocation,
    JacobiRadau,
    LegendreOperational,
    LegendreTau,
    LegendreWavelets,
    TwoStepLagrange,
)
from tests.fracjax.methods.helpers import compiled, unjudged

EVERY_OPERATOR = [
    (fracjax.Caputo(1.4), lambda s: s**1.4),
    (fracjax.AtanganaBaleanu(0.7, 1.0), lambda s: s**0.7 / (0.3 * s**0.7 + 0.7)),
    (fracjax.CaputoFabrizio(0.8), lambda s: s / (0.2 * s + 0.8)),
    (fracjax.Prabhakar(0.7, 0.9, 0.4, 0.3), lambda s: s**0.7 * (1 - 0.3 * s**-0.9) ** 0.4),
    (fracjax.DistributedOrder(lambda a: 1.0), lambda s: (s - 1) / mpmath.log(s)),
    (fracjax.MultiTerm([0.9, 0.3], [1.0, 0.5]), lambda s: s**0.9 + 0.5 * s**0.3),
]
SLOPES = np.array([0.5, 0, 0, 0, 0, 0])


def name_of(value):
    return type(value).__name__ if isinstance(value, fracjax.methods.Method) else None


def switched_on(symbol, slope, elapsed, since_switch):
    """The solution of D y = −y + [t > switch] from y = 1, by Laplace inversion."""

    def inverse(numerator, t):
        return t > 0 and float(mpmath.invertlaplace(lambda s: numerator(s) / (symbol(s) + 1), t))

    free = inverse(lambda s: slope * symbol(s) / s**2 - 1 / s, elapsed)
    return 1 + free + inverse(lambda s: 1 / s, since_switch)


# The four methods that expand y share all that this test is about.
@pytest.mark.parametrize(
    ("method", "switch"),
    [
        (unjudged(JacobiRadau)(20, power=0.35), 2.3),
        (unjudged(LegendreWavelets)(3, 10, continuation=False), 2.3),
        (unjudged(TwoStepLagrange)(600), None),
    ],
    ids=name_of,
)
def test_every_operator_with_t0_a_slope_and_breaks(method, switch):
    operators, symbols = zip(*EVERY_OPERATOR, strict=True)
    ts, others = np.array([4.0, 1.0, 1.5, 2.3, 3.0]), np.array([1.9, 3.3])
    options = {"t0": 1.0, "dy0": SLOPES, "breaks": switch and [switch, -3.0, switch]}
    switch = switch or 9.0

    @compiled
    def solve(operator):
        problem = lambda t, y, _: (t > switch) - y, np.ones(6), ts, operator
        solution = fracjax.solve(*problem, method=method, **options)
        return solution.ys, solution.evaluate(others), solution.residual(others)

    ys, evaluated, residual = solve(fracjax.Blockwise(operators, [1] * 6))
    exact = [
        [switched_on(*pair, t - 1, t - switch) for pair in zip(symbols, SLOPES, strict=True)]
        for t in [*ts, *others]
    ]
    np.testing.assert_allclose(np.concatenate([ys, evaluated]), exact, rtol=0, atol=5e-5)
    assert 0 < abs(residual).max() < 1e-2


def relaxation(t, rate, order):
    k = np.arange(150)
    return (-rate * t[:, None] ** order) ** k @ special.rgamma(order * k + 1)


@pytest.mark.parametrize(
    "method",
    [
        LegendreTau(12),
        unjudged(ChebyshevCollocation)(12, solver="penalty"),
        unjudged(LegendreOperational)(12, quadrature="simpson"),
        unjudged(JacobiRadau)(12, power=0.8),
        unjudged(LegendreWavelets)(2, 5),
        TwoStepLagrange(200),
    ],
    ids=name_of,
)
def test_gradients_under_vmap_match_differences_and_drive_a_fit(method):
    ts = np.array([0.5, 1.0, 2.0])
    data = relaxation(ts, 0.7, 0.8)

    def loss(numbers):
        rate, order = numbers
        problem = lambda t, y, rate: -rate * y, 1.0, ts, fracjax.Caputo(order), rate
        return jnp.sum((fracjax.solve(*problem, method=method, throw=False).ys - data) ** 2)

    batch = compiled(jax.vmap(jax.value_and_grad(loss)))
    # Differences are one-sided, since above order 1 the equation is another.
    shifts = -1e-5 * np.array([[0, 0], [1, 0], [0, 1], [2, 0], [0, 2]])
    for point in [1.0, 0.6], [1.0, 1.0], [1.0, 1.5]:
        values, gradients = batch(point + shifts)
        differences = (3 * values[0] - 4 * values[1:3] + values[3:]) / 2e-5
        np.testing.assert_allclose(gradients[0], differences, rtol=1e-6)

    fit = optimize.minimize(lambda x: [part[0] for part in batch(x + shifts)], [1.0, 0.9], jac=True)
    np.testing.assert_allclose(fit.x, [0.7, 0.8], atol=0.01)


@compiled
def _judged(method, order, rate, power, y0, ts):
    problem = lambda t, y, p: p[0] * y ** p[1], y0, ts, fracjax.Caputo(order), (rate, power)
    solution = fracjax.solve(*problem, method=method, throw=False)
    return solution.ys, solution.status, solution.t_reached, solution.stats["error_estimate"]


def judged(method, order=0.5, rate=-1.0, power=1.0, y0=1.0, ts=(0.5, 1.0)):
    """D y = rate · y^power."""
    return _judged(method, order, rate, power, y0, np.array(ts))


@pytest.mark.parametrize("method", [JacobiRadau(24), TwoStepLagrange(100)], ids=name_of)
class TestJudgement:
    def test_the_estimate_is_near_the_error(self, method):
        ys, status, _, estimate = judged(method, order=0.8)
        exact = relaxation(np.array([0.5, 1.0]), 1.0, 0.8)
        error = abs(ys - exact).max() / exact.max()
        assert status == Status.SUCCESS
        assert error < estimate < 5 * error

    def test_the_estimate_allows_for_slow_convergence_at_a_low_order(self, method):
        ys, _, _, estimate = judged(method, order=0.15, rate=-0.3)
        exact = relaxation(np.array([0.5, 1.0]), 0.3, 0.15)
        error = abs(ys - exact).max() / exact.max()
        assert error < estimate < 10 * error

    def test_an_output_before_the_first_node_is_not_passed_but_can_be_read(self, method):
        ys, status, t_reached, estimate = judged(method, order=0.1, ts=(1e-12, 1.0))
        assert (status, t_reached) == (Status.TOLERANCE_NOT_MET, 1.0)
        assert 0.01 < abs(ys[0] - relaxation(np.array([1e-12]), 1.0, 0.1)) < estimate

    def test_growth_too_fast_for_the_nodes_is_not_passed(self, method):
        assert judged(method, order=1.0, rate=500.0, y0=1e-200)[1] != Status.SUCCESS

    def test_a_blow_up_is_not_passed(self, method):
        assert judged(method, order=1.0, rate=1.5, power=2.0)[1] != Status.SUCCESS

    def test_nan_in_f_is_named_and_leaves_no_numbers(self, method):
        ys, status, t_reached, _ = judged(method, rate=np.nan)
        assert (status, t_reached) == (Status.NOT_FINITE, 0.0)
        assert np.isnan(ys).all()

    @pytest.mark.parametrize("options", [{"y0": 0.0}, {"ts": (0.0, 0.0)}])
    def test_nothing_to_do_is_a_success(self, method, options):
        ys, status, *_ = judged(method, **options)
        assert status == Status.SUCCESS
        np.testing.assert_array_equal(ys, options.get("y0", 1.0))


@pytest.mark.filterwarnings("error")
def test_32_bit_with_a_jump_at_a_break():
    @compiled
    def solve(y0):
        problem = lambda t, y, _: (t > 1.3) - y, y0, 3.0, fracjax.CaputoFabrizio(0.8)
        return fracjax.solve(*problem, breaks=[1.3], method=JacobiRadau(12, power=0.5)).ys

    with jax.enable_x64(False):
        ys = solve(1.0)
    assert ys.dtype == np.float32
    assert ys[0] == pytest.approx(switched_on(EVERY_OPERATOR[2][1], 0, 3, 1.7), rel=1e-4)


def test_a_missed_tolerance_raises_and_under_jit_leaves_no_number():
    def solve(y0):
        problem = lambda t, y, _: -y, y0, 1.0, fracjax.Caputo(0.5)
        return fracjax.solve(*problem, method=TwoStepLagrange(4)).ys

    with pytest.raises(fracjax.SolveError, match="TOLERANCE_NOT_MET"):
        solve(1.0)
    assert np.isnan(compiled(solve)(1.0)).all()


def test_lagrange_refuses_breaks():
    with pytest.raises(ValueError, match="TwoStepLagrange takes no `breaks`"):
        fracjax.solve(
            lambda t, y, _: -y, 1.0, 2.0, fracjax.Caputo(0.5), breaks=[1], method=TwoStepLagrange()
        )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LegendreTau(0), "`degree` must be from 1 to 128"),
        (lambda: LegendreTau(4.5), "`degree` must be a whole number"),
        (lambda: LegendreWavelets(level=0), "`level` must be from 1 to 10"),
        (lambda: LegendreWavelets(continuation="no"), "`continuation` must be True or False"),
        (lambda: TwoStepLagrange(0), "`steps` must be from 1"),
        (lambda: ChebyshevCollocation(solver="adam"), "`solver` must be 'newton' or 'penalty'"),
        (lambda: LegendreOperational(intervals=10), "`intervals` is for Simpson's rule"),
        (lambda: LegendreOperational(quadrature="simpson", intervals=9), "must be even"),
        (lambda: JacobiRadau(alpha=-1), "`alpha` must be finite and above -1"),
        (lambda: JacobiRadau(pieces=0), "`pieces` must be from 1 to 24"),
        (lambda: JacobiRadau(power=1.5), "`power` must be from 0.1 to 1"),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
