"""What people pass to `solve`: each thing works, or is refused by name."""

import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import fracjax
from fracjax import Caputo, Radau, solve

HALF = Caputo(0.5)


def decay(t, y, args):
    return jax.tree.map(jnp.negative, y)


def decayed(ts):
    return np.asarray(jax.scipy.special.erfc(np.sqrt(ts))) * np.exp(ts)


@pytest.mark.parametrize("ts", [[1, 2, 3], [3, 1, 3], [0, 2, 0], [0, 0, 0], 2, range(3)])
def test_output_times(ts):
    times = np.atleast_1d(ts).astype(float)
    solution = solve(decay, 1, ts, HALF)
    np.testing.assert_array_equal(solution.ts, times)
    np.testing.assert_allclose(solution.ys, decayed(times), rtol=1e-8)


def test_no_output_times():
    solution = solve(decay, [1, 2], [], HALF)
    assert solution.success and solution.ys.shape == (0, 2)


def test_times_fifteen_decades_apart():
    ts = np.array([1e-9, 1e6])
    exact = fracjax.mittag_leffler(-np.sqrt(ts), 0.5)
    np.testing.assert_allclose(solve(decay, 1, ts, HALF).ys, exact, rtol=1e-8)


def test_day_numbers_as_times():
    ys = solve(decay, 1, 738_000 + np.arange(1, 4), HALF, t0=738_000).ys
    np.testing.assert_allclose(ys, decayed(np.arange(1.0, 4)), rtol=1e-8)


def switched(t, y, args):
    switch, inclusive = args
    return jnp.where(inclusive, t >= switch, t > switch) - y


def risen(ts, switch):
    return 1 - decayed(np.maximum(np.asarray(ts, float) - switch, 0))


@pytest.mark.parametrize("inclusive", [0.0, 1.0])
@pytest.mark.parametrize(
    ("switch", "breaks"),
    [
        (0, [0, 0, -5]),
        (3, [3, 7, np.inf]),
        (2, [2, 2, 2]),
        (1.3, [2.5, 1.3, 0.2]),
        (1.3, [1.3, np.nextafter(1.3, 2), np.nextafter(1.3, 0)]),
        (0.3, [0.1 + 0.2, 9, 9]),
    ],
)
def test_breaks(switch, breaks, inclusive):
    ys = solve(switched, 0, [1, 2, 3], HALF, (switch, inclusive), breaks=breaks).ys
    np.testing.assert_allclose(ys, risen([1, 2, 3], switch), atol=1e-8)


@pytest.mark.parametrize("inclusive", [0.0, 1.0])
def test_a_break_at_time_zero(inclusive):
    ys = solve(switched, 0, [-1, 0, 1], HALF, (0, inclusive), t0=-2, breaks=[0, 0, 0]).ys
    np.testing.assert_allclose(ys, risen([-1, 0, 1], 0), atol=1e-8)


def test_a_break_every_day_for_a_year():
    days = np.arange(1.0, 366)
    ys = solve(lambda t, y, _: jnp.floor(t) % 2, 0, 365.5, HALF, breaks=days).ys
    exact = np.sum((-1) ** (days + 1) * np.sqrt(365.5 - days)) / (np.sqrt(np.pi) / 2)
    np.testing.assert_allclose(ys, exact, rtol=1e-8)


@pytest.mark.parametrize("switch", [1.3, 2.0])
def test_a_jump_that_is_not_declared_is_passed_or_named(switch):
    solution = solve(switched, 0, [1, 2, 3], HALF, (switch, 0.0), throw=False)
    if solution.success:
        np.testing.assert_allclose(solution.ys, risen([1, 2, 3], switch), atol=1e-6)
    else:
        assert "breaks" in solution.status.message
        assert float(solution.t_reached) == pytest.approx(switch)


def test_a_largest_step_finds_a_narrow_pulse():
    def pulse(t, y, _):
        return jnp.exp(-(((t - 61.7) / 0.05) ** 2))

    ys = solve(pulse, 1, 100, Caputo(1), method=Radau(max_step=0.2)).ys
    np.testing.assert_allclose(ys, 1 + 0.05 * np.sqrt(np.pi), rtol=1e-8)


@pytest.mark.parametrize("y0", [0, 1])
@pytest.mark.parametrize("order", [0.5, 1])
def test_undeclared_jumps_long_before_the_output(y0, order):
    def pulse(t, y, start):
        return 1.0 * ((t > start) & (t < start + 0.1))

    for start in np.random.default_rng(0).uniform(5, 80, 5):
        ys = solve(pulse, y0, 100, Caputo(order), start, method=Radau(max_step=0.2)).ys
        gained = ((100 - start) ** order - (99.9 - start) ** order) / math.gamma(1 + order)
        peak = y0 + 0.1**order / math.gamma(1 + order)
        np.testing.assert_allclose(ys, y0 + gained, rtol=0, atol=1e-7 * peak)


def chua(t, state, _):
    x, y, z = state
    bend = -0.7872 * x + (-1.1726 + 0.7872) * (abs(x + 1) - abs(x - 1)) / 2
    return [10.725 * (y - x - bend), x - y + z, -10.593 * y - 0.268 * z]


def test_chua_circuit_passes_its_kinks():
    orders, y0 = [0.93, 0.99, 0.92], [0.2, -0.1, 0.1]
    ys = solve(chua, y0, [2, 5, 100], Caputo(orders)).ys
    assert np.all(abs(ys) < 10)
    np.testing.assert_allclose(ys[:2], by_pycaputo(orders, y0, [2, 5]), atol=1e-3)


def by_pycaputo(orders, y0, ts, step=2e-3):
    pytest.importorskip("pycaputo")
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import PECE
    from pycaputo.stepping import evolve

    method = PECE(
        ds=tuple(map(CaputoDerivative, orders)),
        control=make_fixed_controller(step, tstart=0, tfinal=ts[-1]),
        source=lambda t, y: np.array(chua(t, y, None)),
        y0=(np.array(y0),),
        corrector_iterations=1,
    )
    events = [event for event in evolve(method, dtinit=step) if isinstance(event, StepCompleted)]
    return [min(events, key=lambda event: abs(event.t - t)).y for t in ts]


def test_dictionary_state_with_orders_by_name():
    y0 = {"slow": 2, "fast": [1, 3]}
    ys = solve(decay, y0, 1, Caputo({"slow": 0.5, "fast": 1})).ys
    np.testing.assert_allclose(ys["slow"], 2 * decayed(1.0), rtol=1e-8)
    np.testing.assert_allclose(ys["fast"], np.exp(-1) * np.array([[1, 3]]), rtol=1e-8)
    with pytest.raises(ValueError, match="dictionary"):
        solve(decay, y0, 1, Caputo([0.5, 1, 1]))


def test_complex_state():
    ys = solve(lambda t, y, _: 1j * y, 1 + 0j, 4, Caputo(0.9)).ys
    np.testing.assert_allclose(ys, fracjax.mittag_leffler(1j * 4**0.9, 0.9), rtol=1e-8)


def test_a_component_that_fades_below_the_rounding_of_its_memory():
    ts = np.array([0.01, 2, 5])
    for rate in np.arange(1, 6, 0.1):
        ys = solve(lambda t, y, c: -c * y, 1 + 0j, ts, HALF, 1j * rate).ys
        np.testing.assert_allclose(ys, scipy.special.wofz(-rate * np.sqrt(ts)), rtol=1e-8)


def test_new_numbers_do_not_retrace_and_changed_attributes_do():
    setting, calls = types.SimpleNamespace(rate=1.0), iter(range(100))

    def f(t, y, args):
        next(calls)
        return -setting.rate * args["k"] * y

    solve(f, 1, [1, 2], HALF, {"k": 1})
    traced = next(calls)
    solve(f, 2.5, np.array([3.0, 4]), Caputo(1), {"k": 0.3}, t0=1)
    assert next(calls) == traced + 1
    setting.rate = 0.0
    np.testing.assert_allclose(solve(f, 1, [1, 2], HALF, {"k": 1}).ys, 1)


def test_args_may_hold_text_and_indices():
    def f(t, y, args):
        return -args["rates"][args["which"]] * y.reshape(args["which"]) * (args["kind"] == "decay")

    args = {"rates": np.array([5.0, 1.0]), "which": 1, "kind": "decay"}
    np.testing.assert_allclose(solve(f, [1], 1, HALF, args).ys, decayed(1.0), rtol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y0": [1, np.nan]}, "`y0` must be finite"),
        ({"y0": []}, "`y0` is empty"),
        ({"y0": "one"}, "`y0` must hold numbers"),
        ({"operator": Caputo([0.5, 0.6, 0.7])}, "`order` must be one number or one for each"),
        ({"operator": 0.5}, "`operator`"),
        ({"ts": [-1, 1]}, "`ts` must not come before `t0`"),
        ({"ts": [1, np.inf]}, "`ts` must be finite"),
        ({"ts": {"a": 1}}, "`ts` must be a real number"),
        ({"breaks": [np.nan]}, "`breaks`"),
        ({"dy0": [1, 2, 3]}, "`dy0` must be like `y0`"),
        ({"rtol": 0}, "`rtol`"),
        ({"rtol": 1e-16}, "`rtol`"),
        ({"atol": -1}, "`atol`"),
        ({"max_steps": 0}, "`max_steps`"),
        ({"method": "RK45"}, "`method`"),
        ({"f": lambda t, y, a: jnp.zeros(3)}, r"`f\(t, y, args\)` must be like `y0`"),
        ({"f": lambda t, y, a: 1j * y}, "complex `y0`"),
        ({"f": lambda t, y: -y}, "scipy"),
        ({"f": lambda t, y, a: np.array([y[1], y[0]])}, "jax.numpy"),
        ({"f": lambda t, y, a: np.zeros(2).__setitem__(0, y[1])}, "jax.numpy"),
        ({"f": lambda t, y, a: [y[1], y[2]]}, "entry 2 of an array of length 2"),
        ({"f": lambda t, y, a: np.sin(y)}, "jax.numpy"),
        ({"f": lambda t, y, a: y if t > 1 else -y}, "jnp.where"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        solve(**({"f": decay, "y0": [1, 2], "ts": [1], "operator": HALF} | change))
