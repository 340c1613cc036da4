import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fracjax import Status, newton
from tests.fracjax.methods.helpers import compiled


@compiled
def power_root(guess, target, exponent):
    return newton(lambda x, _: x**exponent - target, guess)


def test_a_system_of_named_unknowns_on_very_different_scales():
    def f(x, total):
        return x["people"] * x["rate"] - 3, x["people"] + 1e18 * x["rate"] - total

    root = newton(f, {"people": 5e9, "rate": 0}, 4e9)
    assert root.success
    np.testing.assert_allclose([root.x["people"], root.x["rate"]], [3e9, 1e-9], rtol=1e-13)


def test_damping_finds_a_root_at_zero_that_whole_steps_flee():
    root = compiled(lambda guess: newton(lambda x, _: jnp.arctan(x), guess))(10.0)
    assert root.success
    assert abs(root.x) < 1e-15


def test_a_root_far_below_the_guess_keeps_its_digits():
    assert power_root(1e6, 1e-12, 2.0).x == pytest.approx(1e-6, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        ((2.0, -1.0, 2.0), Status.NEWTON_FAILED),
        ((0.0, 1.0, 2.0), Status.NEWTON_FAILED),
        ((-1.0, 1.0, 0.5), Status.NOT_FINITE),
        ((1e30, 2.0, 2.0), Status.MAX_STEPS),
    ],
)
def test_a_failure_has_its_status_and_no_number(problem, status):
    root = power_root(*problem)
    assert root.status == status
    assert np.isnan(root.x)


def test_derivatives_are_the_roots_even_when_the_guess_is_exact():
    def cube_root(target):
        return newton(lambda x, _: x**3 - target, 2.0).x

    targets = np.array([8.0, 27.0])
    both = jax.value_and_grad(jax.jacfwd(cube_root))
    first, second = compiled(jax.vmap(both))(targets)
    np.testing.assert_allclose(first, targets ** (-2 / 3) / 3, rtol=1e-13)
    np.testing.assert_allclose(second, -2 * targets ** (-5 / 3) / 9, rtol=1e-13)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="one real value for each unknown, got 1 .* for 2"):
        newton(lambda x, _: x.sum(), [1, 2])
    with pytest.raises(TypeError, match="`x0` must be a real number"):
        newton(lambda x, _: x, 1j)
    with pytest.raises(ValueError, match="`rtol` must be finite and above 0"):
        newton(lambda x, _: x, 1.0, rtol=0)
