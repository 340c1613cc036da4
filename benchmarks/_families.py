"""Families of seeded random problems with known answers.

Each draws the arguments of `solve`, its options, and the exact solution at the outputs.
"""

import math

import jax.numpy as jnp
import mpmath
import numpy as np
from jax.scipy.special import gamma

import fracjax
from benchmarks import _erlang


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def output_times(rng, span):
    return span * np.sort(np.r_[log_uniform(rng, 1e-3, 1), rng.uniform(0.02, 1, 2), 1])


def _caputo(rng, span):
    a = rng.uniform(0.05, 1)
    return fracjax.Caputo(a), lambda s: s**a


def _atangana_baleanu(rng, span):
    a = rng.uniform(0.05, 1)
    scale = 1 - a + a / math.gamma(a)
    return fracjax.AtanganaBaleanu(a), lambda s: scale * s**a / ((1 - a) * s**a + a)


def _caputo_fabrizio(rng, span):
    a = rng.uniform(0.05, 1)
    return fracjax.CaputoFabrizio(a), lambda s: s / ((1 - a) * s + a)


def _prabhakar(rng, span):
    a, rho = rng.uniform(0.2, 1, 2)
    power, omega = rng.uniform(0, a), -log_uniform(rng, 0.1, 10) / span**rho
    symbol = lambda s: s**a * (1 - omega * s**-rho) ** power  # noqa: E731
    return fracjax.Prabhakar(a, rho, power, omega), symbol


def _distributed_order(rng, span):
    tilt = rng.uniform(-3, 3)
    symbol = lambda s: (mpmath.exp(tilt) * s - 1) / (tilt + mpmath.log(s))  # noqa: E731
    return fracjax.DistributedOrder(lambda a: np.e ** (tilt * a)), symbol


def _multi_term(rng, span):
    orders, weights = rng.uniform(0.05, 1, 3).tolist(), log_uniform(rng, 0.1, 10, 3).tolist()
    symbol = lambda s: sum(c * s**a for a, c in zip(orders, weights, strict=True))  # noqa: E731
    return fracjax.MultiTerm(orders, weights), symbol


def _variable_order(rng, span):
    (first, last), rate = rng.uniform(0.3, 1, 2), log_uniform(rng, 0.1, 100) / span
    symbol = lambda s: s ** ((first * s + last * rate) / (s + rate))  # noqa: E731
    return fracjax.VariableOrder(first, last, rate), symbol


def switched(t, y, p):
    return p["rate"] * (y - jnp.where(t > p["switch"], p["level"], 0))


def relaxation(draw_operator, inversion="talbot", digits=18):
    """Decay to a level that changes at a break. The answer is mpmath's Laplace inversion."""

    def draw(rng):
        span, y0 = log_uniform(rng, 1e-2, 1e4), log_uniform(rng, 1e-8, 1e9)
        operator, symbol = draw_operator(rng, span)
        rate = -log_uniform(rng, 0.1, 1e6) * float(symbol(mpmath.mpf(1 / span)))
        args = {"rate": rate, "switch": rng.uniform(0.1, 0.9) * span, "level": rng.uniform(0, y0)}
        ts = output_times(rng, span)

        def risen(t):
            with mpmath.workdps(digits):
                transform = lambda s: rate / (s * (rate - symbol(s)))  # noqa: E731
                return float(mpmath.invertlaplace(transform, t, method=inversion))

        later = [args["level"] * risen(t - args["switch"]) if t > args["switch"] else 0 for t in ts]
        exact = y0 * (1 - np.array([risen(t) for t in ts])) + later
        return (switched, y0, ts, operator, args), {"breaks": [args["switch"]]}, exact

    return draw


def linear(t, y, rate):
    return rate * y


def oscillation(rng):
    """Up to 16 damped periods at orders up to 1.95, or growth by up to exp(20)."""
    order, span = rng.uniform(0.3, 1.95), log_uniform(rng, 1e-2, 1e4)
    y0, ts = log_uniform(rng, 1e-8, 1e9), output_times(rng, span)
    grows = rng.uniform() < 0.25
    pole = log_uniform(rng, 1, 20 if grows else 100) / span
    angle = 0 if grows else rng.uniform(order * np.pi / 2, np.pi)
    rate = complex(pole**order * np.exp(1j * angle))
    exact = y0 * np.asarray(fracjax.mittag_leffler(rate * ts**order, order))
    return (linear, complex(y0), ts, fracjax.Caputo(order), rate), {}, exact


def _powers(t, p):
    return p["amounts"] * (t / p["span"]) ** p["powers"]


def manufactured(t, y, p):
    order, terms = p["order"][:, None], _powers(t, p)
    ratios = gamma(p["powers"] + 1) / gamma(p["powers"] + 1 - order)
    scaled, exact = y / p["scale"], 1 + terms.sum(1)
    pull = (scaled**3 - exact**3) + jnp.array([1, -1]) * jnp.sin(scaled - exact)[::-1]
    restoring = p["stiffness"] * pull / p["span"] ** p["order"]
    return p["scale"] * ((ratios * terms / t**order).sum(1) - restoring)


def nonlinear(rng):
    """Two coupled cubic equations of different orders and scales, solved by powers of t."""
    order, span = rng.uniform(0.1, 1, 2), log_uniform(rng, 1e-2, 1e4)
    args = {
        "order": order,
        "span": span,
        "scale": log_uniform(rng, 1e-8, 1e9, 2),
        "stiffness": log_uniform(rng, 0.1, 1e6, 2),
        "powers": order[:, None] + np.array([0, 1]) * rng.uniform(0, 6, (2, 2)),
        "amounts": rng.uniform(0, 2, (2, 2)),
    }
    ts = output_times(rng, span)
    exact = np.array([args["scale"] * (1 + _powers(t, args).sum(1)) for t in ts])
    return (manufactured, args["scale"], ts, fracjax.Caputo(order), args), {}, exact


def threshold(t, y, p):
    pulse = jnp.where(abs(t - p["middle"]) < p["width"], p["dose"], 0)
    return [p["rate"] * y[0], jnp.where(y[0] < p["level"], p["dose"], 0), pulse]


def switches(rng):
    """A state decays through a level, and a pulse passes. The solver is told of neither."""
    order, span = rng.uniform(0.2, 1), log_uniform(rng, 1e-2, 1e4)
    y0, ts, crossing = log_uniform(rng, 1e-8, 1e9), output_times(rng, span), rng.uniform(0, span)
    rate, dose = -log_uniform(rng, 0.1, 10) / span**order, y0 / span**order
    middle, width = rng.uniform(0.1, 0.9) * span, log_uniform(rng, 1e-4, 0.1) * span
    decayed = y0 * np.asarray(fracjax.mittag_leffler(rate * np.r_[ts, crossing] ** order, order))

    def since(time):
        return dose * np.maximum(ts - time, 0) ** order / math.gamma(order + 1)

    args = {"rate": rate, "level": decayed[-1], "dose": dose, "middle": middle, "width": width}
    exact = np.c_[decayed[:-1], since(crossing), since(middle - width) - since(middle + width)]
    start = np.array([1, 1e-3, 1e-3]) * y0
    return (threshold, start, ts, fracjax.Caputo(order), args), {}, exact + start * [0, 1, 1]


def dosed(t, y, p):
    return p["rate"] * y


def impulses(rng):
    """Decay, with a dose at a given time, and another as the state first falls to a level."""
    order, span = rng.uniform(0.2, 1), log_uniform(rng, 1e-2, 1e4)
    y0, ts, rate = (
        log_uniform(rng, 1e-8, 1e9),
        output_times(rng, span),
        -log_uniform(rng, 0.1, 10) / span**order,
    )
    crossing, day = np.sort(rng.uniform(0.05, 1, 2)) * span

    def since(time, ts=ts):
        ages = np.maximum(ts - time, 0)
        return (ages > 0) * np.asarray(fracjax.mittag_leffler(rate * ages**order, order))

    doses = y0 * rng.uniform(0.1, 2, 2)
    args = {"rate": rate, "day": day, "level": y0 * since(0, np.array(crossing)), "doses": doses}
    exact = np.c_[y0 * since(0), y0 * since(0) + doses @ [since(crossing), since(day)]]
    return (dosed, np.full(2, y0), ts, fracjax.Caputo(order), args), {}, exact


def lagging(t, y, p, past):
    return p["rate"] * past[0]


def delays(rng):
    """Feedback after a lag of 1e-4 to 1 spans, with a jump from the history: a finite series."""
    order, span = rng.uniform(0.3, 1), log_uniform(rng, 1e-2, 1e4)
    y0, ts, lag = (
        log_uniform(rng, 1e-8, 1e9),
        output_times(rng, span),
        log_uniform(rng, 1e-4, 1) * span,
    )
    rate, before = rng.uniform(-3, 1) / span**order, y0 * rng.uniform(-1, 2)

    def series(t):
        def term(k, age):
            power = k * mpmath.mpf(order)
            return mpmath.mpf(rate) ** k * max(age, 0) ** power * mpmath.rgamma(power + 1)

        with mpmath.workdps(50):
            t, step, gap = mpmath.mpf(t), mpmath.mpf(lag), mpmath.mpf(y0) - before
            counts = range(1, min(int(t / step) + 2, 500))
            return float(
                y0
                + sum(
                    before * term(k, t - (k - 1) * step) + gap * term(k, t - k * step)
                    for k in counts
                )
            )

    args = {"rate": rate, "lag": lag, "before": before}
    return (lagging, y0, ts, fracjax.Caputo(order), args), {}, np.array([*map(series, ts)])


def fractal(rng):
    """Decay or growth under Caputo's operator with a dimension from 0.5 to 1: a power series."""
    dimension, span = rng.uniform(0.5, 1), log_uniform(rng, 1e-2, 1e4)
    order, y0 = rng.uniform(1.3 - dimension, 1), log_uniform(rng, 1e-8, 1e9)
    power, ts = mpmath.mpf(order) + dimension - 1, output_times(rng, span)
    rate = rng.uniform(-3, 1) / span ** float(power)

    def series(t):
        with mpmath.workdps(50):
            total = term = mpmath.mpf(y0)
            for k in range(400):
                ratio = mpmath.gammaprod([k * power + dimension], [(k + 1) * power + 1])
                total += (term := term * rate * dimension * mpmath.mpf(t) ** power * ratio)
            return float(total)

    operator = fracjax.FractalFractional(fracjax.Caputo(order), dimension)
    return (linear, y0, ts, operator, rate), {}, np.array([*map(series, ts)])


def high_order(rng):
    """Caputo orders from 2 to 4, over up to five periods, with all their initial derivatives."""
    order, span = rng.uniform(2, 3.99), log_uniform(rng, 1e-2, 1e4)
    y0, ts, pole = (
        log_uniform(rng, 1e-8, 1e9),
        output_times(rng, span),
        log_uniform(rng, 1, 30) / span,
    )
    initial = y0 * np.r_[1, rng.uniform(-1, 1, 3)] * pole ** np.arange(4)

    def series(t):
        with mpmath.workdps(40):
            t, a = mpmath.mpf(t), mpmath.mpf(order)
            pairs = ((j, k) for j in range(math.ceil(order)) for k in range(60))
            return float(
                sum(
                    initial[j] * t**j * (-((pole * t) ** a)) ** k * mpmath.rgamma(a * k + j + 1)
                    for j, k in pairs
                )
            )

    options = dict(zip(("dy0", "d2y0", "d3y0"), initial[1:], strict=True))
    return (
        (linear, y0, ts, fracjax.Caputo(order), -(pole**order)),
        options,
        np.array([*map(series, ts)]),
    )


def forced(t, y, p):
    terms = p["weights"] * gamma(p["power"] + 1) / gamma(p["power"] + 1 - p["orders"])
    exact = p["scale"] * (t / p["span"]) ** p["power"]
    return jnp.sum(terms * exact / t ** p["orders"]) + p["rate"] * (y - p["scale"] - exact)


def high_terms(rng):
    """Three terms of orders up to 3, forced so that a power of t solves them."""
    span, y0 = log_uniform(rng, 1e-2, 1e4), log_uniform(rng, 1e-8, 1e9)
    orders, ts = np.r_[rng.uniform(1, 3), rng.uniform(0, 2, 2)], output_times(rng, span)
    weights = (span / log_uniform(rng, 1, 10)) ** orders * log_uniform(rng, 0.3, 3, 3)
    args = {
        "orders": orders,
        "weights": weights,
        "power": rng.uniform(3, 5),
        "rate": -rng.uniform(0, 2),
    }
    args |= {"span": span, "scale": y0}
    exact = y0 * (1 + (ts / span) ** args["power"])
    return (forced, y0, ts, fracjax.MultiTerm(orders, weights), args), {}, exact


def mixed(t, y, p, past):
    return [p["rate"] * y[0], 0.0, p["uptake"] * (past[0][0] + past[0][1])]


def mixture(rng):
    """A lag reads a decaying state and a dosed one, under a fractal dimension, at orders to 1.95.

    One dose is timed, and one is given as the first state falls to a level. The answer is a series
    of Euler's integrals.
    """
    b, span = rng.uniform(0.5, 1), log_uniform(rng, 1e-2, 1e4)
    a, y0, ts = rng.uniform(1.3 - b, 1.95), log_uniform(rng, 1e-8, 1e9), output_times(rng, span)
    power, lag = mpmath.mpf(a) + b - 1, log_uniform(rng, 1e-3, 0.5) * span
    rate, uptake = np.array([-rng.uniform(0.3, 1.5), log_uniform(rng, 0.1, 100)]) / span ** float(
        power
    )
    doses, times = y0 * rng.uniform(0.1, 2, 2), rng.uniform(0.05, 1, 2) * span
    with mpmath.workdps(25):
        terms = [mpmath.mpf(y0)]
        while abs(terms[-1]) * mpmath.mpf(span) ** ((k := len(terms) - 1) * power) > 1e-18 * y0:
            terms.append(
                terms[-1] * rate * b * mpmath.gammaprod([k * power + b], [(k + 1) * power + 1])
            )

        def decayed(t):
            return float(sum(term * mpmath.mpf(t) ** (k * power) for k, term in enumerate(terms)))

        def integral(t, start, q=0):
            """The kernel's response to b s^(b − 1) (s − start)^q, from `start` on."""
            if t <= start:
                return 0
            age, weight = mpmath.mpf(t) - start, b * mpmath.gammaprod([q + 1], [a + q + 1])
            series = mpmath.hyp2f1(1 - b, q + 1, a + q + 1, -age / start)
            return weight * age ** (a + q) * start ** (b - 1) * series

        def taken_up(t):
            first = y0 * b * mpmath.gammaprod([b], [a + b]) * mpmath.mpf(t) ** power
            later = sum(x * integral(t, lag, k * power) for k, x in enumerate(terms) if k)
            dosing = sum(x * integral(t, time + lag) for x, time in zip(doses, times, strict=True))
            return float(y0 + uptake * (first + later + dosing))

        exact = np.array([[decayed(t), doses @ (t > times), taken_up(t)] for t in ts])
        args = {"rate": rate, "uptake": uptake, "lag": lag, "doses": doses, "day": times[1]}
        args["level"] = decayed(times[0])
    operator = fracjax.FractalFractional(fracjax.Caputo(a), b)
    start = y0 * np.array([1, 0, 1])
    return (mixed, start, ts, operator, args), {}, exact


def _dose(index):
    return lambda t, y, p: y + p["doses"][index] * (np.arange(len(y)) == 1)


_DOSES = [
    fracjax.Event(when=lambda t, y, p: y[0] - p["level"], change=_dose(0)),
    fracjax.Event(at=lambda p: p["day"], change=_dose(1)),
]
#: The options of `solve` that are functions, by the right-hand side that they go with.
EXTRAS = {
    dosed: {"events": _DOSES},
    mixed: {"events": _DOSES, "delays": lambda p: [p["lag"]]},
    lagging: {"delays": lambda p: [p["lag"]], "history": lambda t, p: p["before"]},
    _erlang.MODEL: {"events": _erlang.EVENTS},
}
FAMILIES = {
    "relaxation, Caputo": relaxation(_caputo),
    "relaxation, Atangana-Baleanu": relaxation(_atangana_baleanu),
    "relaxation, Caputo-Fabrizio": relaxation(_caputo_fabrizio),
    "relaxation, Prabhakar": relaxation(_prabhakar),
    "relaxation, distributed order": relaxation(_distributed_order),
    "relaxation, multi-term": relaxation(_multi_term),
    "oscillation and growth": oscillation,
    "nonlinear, multi-order": nonlinear,
    "switches in the state and in time": switches,
    # Talbot's contour can cut off the poles that gather at this symbol's essential singularity.
    "relaxation, variable order": relaxation(_variable_order, "cohen", 45),
    "impulses": impulses,
    "delays": delays,
    "fractal dimension": fractal,
    "orders from 2 to 4": high_order,
    "multi-term above 1": high_terms,
    "dwell times": _erlang.draw,
    "lags, events and a fractal dimension": mixture,
}
