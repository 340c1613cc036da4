"""Timed events on a shared mesh, against closed forms and single solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fracjax import AtanganaBaleanu, Caputo, Event, Status, solve, solve_batch
from tests.fracjax.batch.test_shared_mesh import relaxed, slope

COUNT, TIMES = 200, np.array([0, 0.5, 1, 1.5, 2])
RATES = np.linspace(0.5, 1, COUNT)


def decay(t, y, p):
    return -p["rate"] * y


def scaled(t, y, p):
    return p["kept"] * y


def pulsed(rate, kept, day):
    """At order 0.7, with the state multiplied by `kept` on one day."""
    rate, day = rate[:, None], np.reshape(day, (-1, 1))
    impulse = (kept - 1) * relaxed(0.7, rate, day) * (day < TIMES)
    return relaxed(0.7, rate, TIMES) + impulse * relaxed(0.7, rate, TIMES - day)


def test_a_sweep_over_the_day_of_a_campaign_is_a_real_batch():
    days = np.linspace(0.6, 0.95, COUNT)
    days[:4] = 0, 1, 2, 3
    event = Event(at=lambda p: p["day"], change=scaled)
    args = {"rate": RATES, "kept": 0.4, "day": days}
    batch = solve_batch(decay, 1.0, TIMES, Caputo(0.7), args, events=[event])
    np.testing.assert_allclose(batch.ys, pulsed(RATES, 0.4, days), atol=1e-8)
    np.testing.assert_array_equal(batch.event_times[0][:, 0], np.where(days <= 2, days, np.nan))
    assert np.mean(batch.stats["rejected_steps"] == 0) > 0.8, "most members share a mesh"


@pytest.mark.parametrize("way", ["host", pytest.param("gpu", marks=pytest.mark.thorough)])
def test_a_gradient_passes_through_the_impulses(solved_alone, way, request):
    def loss(rate, kept, y0):
        args, events = {"rate": rate, "kept": kept}, [Event(at=1.0, change=scaled)]
        return jnp.sum(solve_batch(decay, y0, TIMES, Caputo(0.7), args, events=events).ys)

    gradient = jax.grad(loss, (0, 1, 2))
    if way == "gpu":
        request.getfixturevalue("as_on_a_gpu")
        gradient = jax.jit(gradient)
    d_rate, d_kept, d_y0 = gradient(RATES, 0.4, 1.0)
    np.testing.assert_allclose(d_rate, slope(lambda x: pulsed(x, 0.4, 1.0), RATES).sum(1), 1e-7)
    np.testing.assert_allclose(d_kept, slope(lambda x: pulsed(RATES, x, 1.0), 0.4).sum(), 1e-7)
    np.testing.assert_allclose(d_y0, pulsed(RATES, 0.4, 1.0).sum(), 1e-8)
    assert max(solved_alone) < 12


def test_repeats_ties_and_jumps_agree_with_single_solves():
    events = [
        Event(at=lambda p: p["first"], every=lambda p: p["every"], change=scaled, max_firings=3),
        Event(at=[1.0, -1.0], change=lambda t, y, p: y + t),
    ]
    # These fire at t0, which follows the operator's own jump; and more often than is allowed.
    firsts = np.r_[0, -0.75, np.full(COUNT - 2, 0.25)]
    args = {"rate": RATES, "kept": 0.4, "first": firsts, "every": np.where(RATES < 1, 0.75, 0.5)}
    problem = decay, 1.0, TIMES, AtanganaBaleanu(0.8)
    options = {"events": events, "throw": False, "rtol": 1e-6}
    batch = solve_batch(*problem, args, **options)
    assert np.mean(batch.stats["rejected_steps"] == 0) > 0.8, "most members share a mesh"
    assert batch.status[-1] == Status.EVENTS_PILE_UP
    for k in (0, 1, 17, 150):
        alone = solve(
            *problem, {name: x[k] if np.ndim(x) else x for name, x in args.items()}, **options
        )
        np.testing.assert_allclose(batch.ys[k], alone.ys, atol=2e-6)
        for found, expected in zip(batch.event_times, alone.event_times, strict=True):
            np.testing.assert_allclose(found[k], expected)


@pytest.mark.thorough
def test_a_gradient_in_the_day_itself():
    def loss(days):
        args = {"rate": RATES[:60], "kept": 0.4, "day": days}
        events = [Event(at=lambda p: p["day"], change=scaled)]
        batch = solve_batch(decay, 1.0, TIMES, Caputo(0.7), args, events=events)
        return batch.ys.sum() + 3 * batch.event_times[0].sum()

    days = np.linspace(0.6, 0.9, 60)
    expected = slope(lambda x: pulsed(RATES[:60], 0.4, x), days).sum(1) + 3
    np.testing.assert_allclose(jax.grad(loss)(days), expected, rtol=1e-6)
