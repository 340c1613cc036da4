"""Each paper's method on that paper's problem, and how its error falls."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma

import fracjax
from benchmarks.generalised_rk4 import generalised_rk4
from benchmarks.methods import example_6_1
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
from tests.reference import CASES, RATES, operator_of, relative_error, seqir


@compiled
def _solve(model, y0, ts, operator, parameters, method):
    (name,) = model  # a dictionary's keys are not traced
    solution = fracjax.solve(RATES[name], y0, ts, operator, parameters, method=method, throw=False)
    return solution.ys, solution.status, solution.stats


def run(name, method, stretch=1.0):
    """The error on a reference case, the status and the statistics; `stretch` scales its times."""
    case = CASES[name]
    y0, ts = np.array(case["y0"]), stretch * np.array(case["ts"])
    ys, status, stats = _solve(
        {case["model"]: None}, y0, ts, operator_of(case), case["parameters"], method
    )
    return relative_error(ys, case["ys"]), status, stats


@pytest.mark.parametrize("degree", [2, 7, 12])
def test_tau_solves_example_6_1_to_rounding(degree):
    ts, operator = np.linspace(0, 1, 21), fracjax.AtanganaBaleanu([0.5, 0.3])
    method = unjudged(LegendreTau)(degree)
    ys = compiled(lambda y0: fracjax.solve(example_6_1, y0, ts, operator, method=method).ys)
    np.testing.assert_allclose(ys(np.zeros(2)).T, [ts**2] * 2, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", [LegendreTau, ChebyshevCollocation])
def test_polynomials_converge_algebraically_and_degree_4_is_not_passed(kind):
    coarse, status, stats = run("seqir-benchmark", kind(4))
    assert status == Status.TOLERANCE_NOT_MET
    assert coarse / 2 < stats["error_estimate"] < 20 * coarse
    # Against t^a, the largest error falls as degree^(−2a).
    assert run("seqir-benchmark", unjudged(kind)(32))[0] < coarse * 8**-1.7


def test_penalty_with_simpson_agrees_with_newton_with_gauss():
    case = CASES["seqir-caputo-0.82"]
    nodes = 60 * np.sin(np.pi * np.arange(1, 13) / 25) ** 2
    between = (nodes[1:] + nodes[:-1]) / 2

    def solved(**options):
        @compiled
        def solve(y0):
            method = unjudged(ChebyshevCollocation)(12, **options)
            problem = seqir, y0, case["ts"], operator_of(case), case["parameters"]
            solution = fracjax.solve(*problem, method=method)
            return solution.ys, solution.residual(np.append(nodes, between))

        return solve(np.array(case["y0"]))

    ys, residual = solved()
    penalised, _ = solved(solver="penalty", quadrature="simpson", intervals=400)
    assert relative_error(penalised, ys) < 1e-8
    assert abs(residual[:12]).max() < 1e-13 < 1e-6 < abs(residual[12:]).max(axis=1).min()


def test_operational_matrix_on_the_reservoir_model():
    coarse, *_ = run("reservoir-abc", unjudged(LegendreOperational)(10))
    method = LegendreOperational(40, quadrature="simpson")
    fine, status, stats = run("reservoir-abc", method)
    assert status == Status.SUCCESS
    assert fine < min(stats["error_estimate"], coarse * 4**-1.6)
    assert run("reservoir-abc", method, stretch=100.0)[1] == Status.TOLERANCE_NOT_MET


def test_fractional_jacobi_functions_converge_exponentially():
    error, status, stats = run("seqir-caputo-0.82", JacobiRadau(32, power=0.82))
    assert status == Status.SUCCESS
    assert error < 1e-12
    assert stats["error_estimate"] < 1e-11
    error, _, stats = run("seqir-caputo-0.82", JacobiRadau(32, power=1.0))
    assert 1e-4 < error < stats["error_estimate"] < 4 * error


@pytest.mark.parametrize(("alpha", "beta"), [(0.0, 0.0), (-0.5, -0.5), (1.0, 0.5), (-0.9, 2.0)])
def test_jacobi_radau_with_any_exponents_and_one_order_per_compartment(alpha, beta):
    method = unjudged(JacobiRadau)(20, alpha=alpha, beta=beta, power=0.5, pieces=12)
    assert run("sirc-multi-order", method)[0] < 1e-5


@pytest.mark.parametrize("name", ["sidarthe-distributed-prabhakar", "sidarthe-distributed"])
def test_wavelets_with_distributed_order(name):
    error, status, stats = run(name, LegendreWavelets(4, 7))
    assert status == Status.SUCCESS
    assert error < stats["error_estimate"] < 10 * error
    assert run(name, LegendreWavelets(4, 7), stretch=100.0)[1] != Status.SUCCESS


def test_wavelets_converge_in_level_and_in_degree_and_continuation_saves_steps():
    kind, name = unjudged(LegendreWavelets), "sidarthe-prabhakar"
    coarse, *_ = run(name, kind(1, 2, continuation=False))
    assert run(name, kind(1, 11, continuation=False))[0] < coarse / 16
    error, _, stats = run(name, kind(5, 2))
    assert error < min(coarse / 16, 1e-4)
    assert stats["newton_steps"] < 2 * 16  # from nothing, each cell takes two


def _lagrange_errors(steps, lagged, operator, f, exact):
    method = unjudged(TwoStepLagrange)(steps, lagged=lagged)
    ys = compiled(lambda op: fracjax.solve(f, np.zeros(2), 1.0, op, method=method).ys)(operator)
    return abs(ys[0] - exact)


def test_lagrange_has_order_two_or_one_more_than_the_operators():
    def f(t, y, _):
        """The first solution is t³; the second, t^0.5 + t, is as rough as solutions usually are."""
        rough = gamma(1.5) + t**0.5 / gamma(1.5)
        return jnp.stack([6 * t**2.5 / gamma(3.5) + t**3 - y[0], rough + t**0.5 + t - y[1]])

    problem = fracjax.Caputo(0.5), f, np.array([1.0, 2.0])
    coarse, fine = (_lagrange_errors(steps, False, *problem) for steps in (500, 1000))
    np.testing.assert_allclose(np.log2(coarse / fine), [2, 1.5], atol=0.1)


def test_lagrange_as_printed_has_order_one_under_a_jump():
    def f(t, y, _):
        return 1.25 * (1 - jnp.exp(-4 * t)) + t - y  # so that y = t

    problem = fracjax.CaputoFabrizio(0.8), f, 1.0
    coarse, fine = (_lagrange_errors(steps, True, *problem) for steps in (500, 1000))
    np.testing.assert_allclose(np.log2(coarse / fine), 1, atol=0.05)


def test_generalised_rk4_converges_only_at_order_one():
    def at_one(order, step):
        return generalised_rk4(lambda t, y: -y, 1.0, 1.0, order, step)[1][-1]

    assert at_one(1.0, 0.05) == pytest.approx(np.exp(-1), abs=1e-7)
    errors = [0.376066 - at_one(0.9, step) for step in (0.05, 0.005)]
    assert 0.1 < errors[0] < errors[1]
