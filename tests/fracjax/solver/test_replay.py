"""Gradients of solves that outgrow the tape, whose backward pass replays the recorded mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fracjax import AtanganaBaleanu, Caputo, solve
from fracjax.methods._radau import replay, tape

TIMES = np.linspace(0, 60, 13)


def forced(t, y, p):
    return (
        jnp.where(jax.lax.stop_gradient(t) > jax.lax.stop_gradient(p[1]), 2, 1) * jnp.cos(6 * t)
        - p[0] * y**3
    )


@pytest.mark.optimised
@pytest.mark.parametrize("operator", [Caputo, AtanganaBaleanu])
def test_a_replayed_gradient_is_that_of_differences(operator, monkeypatch):
    def loss(x, rtol=1e-8):
        solution = solve(forced, x[0], TIMES, operator(x[1]), x[2:], rtol=rtol, breaks=x[3:])
        return jnp.sum(solution.ys * np.cos(TIMES)), solution.stats["steps"]

    traced, search = [], tape._search
    monkeypatch.setattr(tape, "_search", lambda *given: traced.append(1) or search(*given))
    x = np.array([2.0, 0.7, 1.5, 31.0])
    gradient, steps = jax.jit(jax.grad(loss, has_aux=True))(x)
    assert steps > 300, "the solve takes several blocks"
    assert len(traced) == 1, "only the forward pass searches for steps"
    for slope, step in zip(gradient, 1e-4 * np.eye(4), strict=True):
        ahead, behind = (loss(x + side * step, 1e-11)[0] for side in (1, -1))
        assert slope == pytest.approx(float(ahead - behind) / 2e-4, rel=2e-6, abs=1e-7)


@pytest.mark.parametrize(("dtype", "least"), [(np.float64, 1e-70), (np.float32, 1e-30)])
def test_a_word_holds_a_length_of_any_size(dtype, least):
    lengths = jnp.asarray(np.geomspace(least, 1e30, 50), dtype)
    words = replay._encoded(lengths)
    held = replay._decoded(words | 31, lengths.dtype)
    np.testing.assert_allclose(held, lengths, rtol=2**-15)
    np.testing.assert_array_equal(replay._encoded(held), words)
