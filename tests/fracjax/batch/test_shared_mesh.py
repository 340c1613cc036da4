"""Gradients, orders, breaks, switches and many states on a shared mesh, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special

from fracjax import Caputo, solve_batch

COUNT, TIMES = 200, np.array([2.0, 0, 0.5, 1])
RNG = np.random.default_rng(0)


def relaxed(order, rate, t):
    """E_a(−rate t^a), by its series."""
    powers = np.arange(150)
    z = np.asarray(-rate * np.maximum(t, 0) ** order)[..., None]
    return np.sum(z**powers * special.rgamma(1 + np.asarray(order)[..., None] * powers), axis=-1)


def relaxation(t, y, p):
    return -p["rate"] * (y - p["level"])


def slope(function, x, h=1e-4):
    return (8 * (function(x + h) - function(x - h)) - function(x + 2 * h) + function(x - 2 * h)) / (
        12 * h
    )


@pytest.mark.thorough
@pytest.mark.parametrize("way", ["host", "compiled", "gpu"])
def test_gradients_with_an_order_for_each_member(solved_alone, way, request):
    if way == "gpu":
        request.getfixturevalue("as_on_a_gpu")
    weights = RNG.normal(size=(COUNT, TIMES.size))

    def loss(order, rate, y0, level):
        args, over = {"rate": rate, "level": level}, ("operator", "args", "y0")
        ys = solve_batch(relaxation, y0, TIMES, Caputo(order), args, over=over).ys
        return jnp.sum(jnp.where(jnp.isnan(ys), 0, ys) * weights), ys

    def exact(order, rate, y0, level):
        return level + (y0[:, None] - level) * relaxed(order[:, None], rate[:, None], TIMES)

    both = jax.grad(loss, range(4), has_aux=True)
    both = both if way == "host" else jax.jit(both)
    rates, ones = RNG.uniform(0.2, 1, COUNT), np.ones(COUNT)
    cases = [
        (RNG.uniform(0.4, 1.5, COUNT), rates, RNG.uniform(1, 2, COUNT), 0.3),
        # So narrow a range takes the shorter series within each tile.
        (RNG.uniform(0.7, 0.73, COUNT), rates, ones, 0.3),
        # The solution is smooth at order 1 and its derivative in the order is not.
        (ones, rates, ones, 0.3),
        # At rest any mesh suits the solution, while its neighbours part from it.
        (0.8 * ones, -3 * rates, 0.3 * ones, 0.3),
    ]
    # The widest range of orders is split into groups, of which the last may be too small to share.
    for case, most_alone in zip(cases, (COUNT // 2, 12, 12, 12), strict=True):
        solved_alone.clear()
        gradient, ys = both(*case)
        np.testing.assert_allclose(ys, exact(*case), atol=1e-8)
        for k, found in enumerate(gradient):
            rows = weights * slope(lambda x: exact(*case[:k], x, *case[k + 1 :]), case[k])  # noqa: B023
            expected = rows.sum(axis=1 if np.ndim(found) else None)
            np.testing.assert_allclose(found, expected, atol=1e-7 * max(1, abs(rows).max()))
        assert max(solved_alone) < most_alone

    order, rate, y0, level = (np.copy(x) for x in cases[0])
    # Outside `jit`, an order out of range is refused at once.
    order[3], rate[4], rate[5] = order[3] if way == "host" else 4.5, np.nan, 1e7
    spoilt, _ = both(order, rate, y0, level)
    np.testing.assert_allclose(spoilt[1][6:], both(*cases[0])[0][1][6:], atol=1e-7)
    assert spoilt[1][3] == 0 or way == "host"
    assert abs(spoilt[1][5]) < 1e-12 and np.isfinite(spoilt[1][5])


def test_forward_mode_and_hessians():
    rates = np.linspace(1, 2, 48)

    def total(scale):
        args = {"rate": scale * rates, "level": 0.0}
        return solve_batch(relaxation, 1.0, 1.0, Caputo(1), args, rtol=1e-6).ys.sum()

    def second(scale):
        return jax.jvp(total, (scale,), (1.0,))[1], jax.jvp(jax.grad(total), (scale,), (1.0,))[1]

    expected = [np.sum((-rates) ** k * np.exp(-rates)) for k in (1, 2)]
    np.testing.assert_allclose(jax.jit(second)(1.0), expected, rtol=1e-5)


def test_a_gradient_keeps_to_its_memory():
    def working_bytes(max_memory):
        def loss(rate):
            args = {"rate": rate, "level": 0.0}
            return solve_batch(
                relaxation, np.ones(8), 1.0, Caputo(0.8), args, max_memory=max_memory
            ).ys.sum()

        compiled = jax.jit(jax.grad(loss)).lower(np.ones(4096)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert 2**21 < working_bytes(2**24) < 2**24


def stepped(t, y, p):
    return jnp.where(t > p["from"], 1, 0) - p["rate"] * y


def test_a_break_for_each_member_and_switches_that_no_break_declares():
    breaks, rates = RNG.uniform(0.3, 1.7, 2 * COUNT), RNG.uniform(0.5, 1, 2 * COUNT)
    breaks[:4] = 0.5, 1 - 1e-9, -1, 3
    starts = np.where(np.arange(breaks.size) % 50 == 9, breaks + 0.1, breaks)
    args, over = {"from": starts, "rate": rates}, ("args", "breaks")
    batch = solve_batch(stepped, 1.0, TIMES, Caputo(0.7), args, over=over, breaks=breaks[:, None])
    since = TIMES - np.maximum(starts, 0)[:, None]
    risen = (1 - relaxed(0.7, rates[:, None], since)) / rates[:, None]
    np.testing.assert_allclose(batch.ys, relaxed(0.7, rates[:, None], TIMES) + risen, atol=1e-8)
    assert np.mean(batch.stats["rejected_steps"] == 0) > 0.7, "most members share a mesh"
    assert np.all(batch.stats["crossings"][starts != breaks] == 1)


def test_a_switch_that_moves_while_its_break_stands_still(solved_alone):
    def loss(start):
        args = {"from": start, "rate": np.linspace(1, 2, 64)}
        return solve_batch(stepped, 1.0, 2.0, Caputo(1), args, breaks=[1.0], rtol=1e-6).ys.sum()

    assert jax.grad(loss)(1.0) == pytest.approx(-np.exp(-np.linspace(1, 2, 64)).sum(), rel=1e-5)


def test_many_states_share_one_newton_matrix(solved_alone):
    # Stiff diffusion, with a little mixing of all with all.
    matrix = 30 * (np.eye(18, k=1) + np.eye(18, k=-1) - 2 * np.eye(18)) + 0.01
    y0, rates = 1 + np.sin(np.arange(18) / 3), RNG.uniform(0.9, 1.1, 64)

    def loss(rates):
        batch = solve_batch(lambda t, y, k: k * (matrix @ y), y0, 1.0, Caputo(1), rates, rtol=1e-6)
        return batch.ys[:, 0, 5].sum(), batch

    gradient, batch = jax.jit(jax.grad(loss, has_aux=True))(rates)
    exact = np.array([linalg.expm(rate * matrix) @ y0 for rate in rates])
    np.testing.assert_allclose(batch.ys[:, 0], exact, atol=1e-6)
    np.testing.assert_allclose(gradient, exact @ matrix[5], atol=1e-5)
    assert solved_alone == [0]
