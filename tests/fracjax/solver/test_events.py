"""Events, against closed forms and the references of dense product integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fracjax
from fracjax import Caputo, Event, SolveError, Status, solve


def sir(t, y, args):
    infection = 0.6 * y[0] * y[1] / 1e4
    return jnp.array([-infection, infection - 0.2 * y[1], 0.2 * y[1]])


def vaccinated(x):
    day, share = x
    event = Event(at=day, change=lambda t, y, share: y + share * y[0] * jnp.array([-1, 0, 1]))
    y0 = [9990.0, 10, 0]
    return solve(sir, y0, [30.0], Caputo(0.85), share, events=[event], rtol=1e-10).ys[0, 1]


def test_an_impulse_matches_its_reference_in_both_modes():
    x = jnp.array([12.5, 0.3])
    value, gradient = jax.jit(jax.value_and_grad(vaccinated))(x)
    assert value == pytest.approx(1223.657730773897, rel=1e-9)
    assert gradient[0] == pytest.approx(21.58722246463791, rel=1e-7)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(vaccinated))(x), gradient, rtol=1e-8)


def decay(t, y, args):
    return -y


def dose(t, y, args):
    return y + 1


@pytest.mark.parametrize("order", [0.6, 1.0])
def test_doses_keep_the_memory(order):
    """Each dose relaxes from its own time. They include the start, a repeat and one too late."""
    doses, ts = np.array([2.0, 0.0, 1.0, 2.0, 7.0, -1.0]), np.array([0, 0.5, 1, 2, 2.001, 4])
    found = solve(decay, 0.0, ts, Caputo(order), events=Event(doses, change=dose), rtol=1e-10)
    ages = ts[:, None] - doses[:5]
    each = fracjax.mittag_leffler(-(np.maximum(ages, 0) ** order), order)
    np.testing.assert_allclose(found.ys, np.sum(each * (ages > 0), axis=1), rtol=2e-9)
    np.testing.assert_allclose(found.event_times[0], [0, 1, 2, 2], atol=1e-13)


def test_a_repeated_dose_has_derivatives_in_its_period():
    def final(x):
        event = Event(at=x[0], every=x[1], change=dose)
        return solve(decay, 0.0, [10.0], Caputo(1), events=[event], rtol=1e-10).ys[0]

    def exact(x):
        return jnp.sum(jnp.exp(x[0] + x[1] * np.arange(1, 8) - 10))

    x = jnp.array([-1.0, 1.5])
    for found, wanted in zip(*(jax.value_and_grad(f)(x) for f in (final, exact)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-8)


def falling(t, y, args):
    return jnp.array([y[1], -10.0])


def ball(restitution, until, floor=0.0):
    bounce = Event(
        when=lambda t, y, args: y[0] - args[1],
        change=lambda t, y, args: y * jnp.array([1, -args[0]]),
    )
    args = restitution, floor
    return solve(falling, [5 + floor, 0], [until], Caputo(1), args, events=[bounce], throw=False)


@pytest.mark.parametrize("floor", [0.0, 3.0])
@pytest.mark.parametrize("restitution", [0.05, 0.5, 0.9])
def test_a_ball_bounces_until_its_bounces_pile_up(restitution, floor):
    times = 1 + 2 * np.cumsum(np.r_[0, restitution ** np.arange(1, 200)])
    early = ball(restitution, times[1] / 2 + times[2] / 2, floor)
    assert early.success
    np.testing.assert_allclose(early.event_times[0], times[:2], rtol=1e-9)
    late = ball(restitution, times[-1] + 1, floor)
    assert late.status == Status.EVENTS_PILE_UP
    assert late.t_reached == pytest.approx(times[-1], rel=5e-3)


def test_times_of_firing_have_derivatives():
    """y rises as 1 − exp(−t), and is set back to `low` each time that it reaches `high`."""

    def third(x):
        reset = Event(when=lambda t, y, x: y - x[0], change=lambda t, y, x: x[1], direction=1)
        found = solve(lambda t, y, x: 1 - y, 0.0, [4.0], Caputo(1), x, events=[reset], rtol=1e-10)
        return found.event_times[0][2]

    def exact(x):
        return -jnp.log(1 - x[0]) + 2 * jnp.log((1 - x[1]) / (1 - x[0]))

    x = jnp.array([0.6, 0.1])
    for found, wanted in zip(*(jax.value_and_grad(f)(x) for f in (third, exact)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-8)
    np.testing.assert_allclose(jax.jacfwd(third)(x), jax.grad(exact)(x), rtol=1e-8)


def test_a_stop_ends_the_solve_as_a_success():
    half = Event(when=lambda t, y, args: y - 0.5, stop=True)
    rising = Event(when=lambda t, y, args: y - 0.8, direction=1)
    found = solve(decay, 1.0, [0.1, 5.0], Caputo(0.7), events=[rising, half], rtol=1e-10)
    assert found.success and np.isfinite(found.ys[0]) and np.isnan(found.ys[1])
    assert not found.event_times[0].size and found.event_times[1] == found.t_reached
    assert fracjax.mittag_leffler(-(found.t_reached**0.7), 0.7) == pytest.approx(0.5, rel=1e-9)


def test_an_event_on_a_break_has_its_own_derivative():
    """The rate doubles at 1, where y is halved too. The derivative is that of an earlier event."""

    def final(day):
        event = Event(at=day, change=lambda t, y, args: y - 0.2)
        rates = lambda t, y, args: -jnp.where(t > 1, 2, 1) * y  # noqa: E731
        return solve(rates, 1.0, [2.0], Caputo(1), events=[event], breaks=[1.0], rtol=1e-10).ys[0]

    assert jax.grad(final)(1.0) == pytest.approx(-0.2 * np.exp(-2), rel=1e-7)


def test_members_of_a_batch_have_their_own_events():
    days = np.array([0.5, 1.5, 9.0])
    event = Event(at=lambda day: day, change=dose)
    found = fracjax.solve_batch(decay, 0.0, [2.0], Caputo(1), days, events=[event])
    np.testing.assert_allclose(found.ys[:, 0], np.exp(days - 2) * (days < 2), rtol=1e-7)
    np.testing.assert_allclose(found.event_times[0][:, 0], [0.5, 1.5, np.nan])


def test_firing_more_often_than_allowed_is_a_failure():
    tick = Event(when=lambda t, y, args: jnp.sin(t), max_firings=3)
    with pytest.raises(SolveError, match="max_firings") as caught:
        solve(decay, 1.0, [20.0], Caputo(1), events=[tick])
    assert caught.value.time == pytest.approx(4 * np.pi)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Event(), "either `at`"),
        (lambda: Event(at=1.0, direction=1), "needs `when`"),
        (lambda: Event(at=[np.nan]), "list of times"),
        (lambda: Event(when=lambda y: y), "three arguments"),
        (lambda: Event(when=lambda t, y, args: y > 1), "one real number"),
        (lambda: Event(at=1.0, change=lambda t, y, args: [y, y]), "must be like `y0`"),
        (lambda: "soon", "list of fracjax.Event"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(decay, 1.0, [2.0], Caputo(1), events=[make()])


def test_a_papers_method_refuses_what_it_cannot_do():
    method = fracjax.methods.JacobiRadau()
    for operator, options in [
        (Caputo(0.9), {"events": [Event(at=1.0)]}),
        (Caputo(0.9), {"delays": [1.0]}),
        (Caputo(2.5), {}),
        (fracjax.FractalFractional(Caputo(0.9), 0.9), {}),
    ]:
        with pytest.raises(ValueError, match="JacobiRadau cannot take"):
            solve(decay, 1.0, [2.0], operator, method=method, **options)
