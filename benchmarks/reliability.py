"""Seeded random problems with known answers: how the error compares with the tolerance.

Errors are relative to each component's largest value. Nothing here is timed.
"""

import collections
import functools
import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
from jax.scipy.special import gamma

import fracjax
from benchmarks._script import Run, run_script, table

TOLERANCES = (1e-4, 1e-7, 1e-10)
_STEP = 2e-5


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


def switched(t, y, p):
    return p["rate"] * (y - jnp.where(t > p["switch"], p["level"], 0))


def relaxation(draw_operator):
    """Decay to a level that changes at a break. The answer is mpmath's Laplace inversion."""

    def draw(rng):
        span, y0 = log_uniform(rng, 1e-2, 1e4), log_uniform(rng, 1e-8, 1e9)
        operator, symbol = draw_operator(rng, span)
        rate = -log_uniform(rng, 0.1, 1e6) * float(symbol(mpmath.mpf(1 / span)))
        args = {"rate": rate, "switch": rng.uniform(0.1, 0.9) * span, "level": rng.uniform(0, y0)}
        ts = output_times(rng, span)

        def risen(t):
            with mpmath.workdps(18):
                return float(mpmath.invertlaplace(lambda s: rate / (s * (rate - symbol(s))), t))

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
}


def error_ratio(family, seed, rtol):
    """The error as a multiple of the tolerance; NaN if the solve reports a failure."""
    problem, options, exact = FAMILIES[family](np.random.default_rng(seed))
    solution = fracjax.solve(*problem, rtol=rtol, throw=False, **options)
    largest = np.maximum(np.max(abs(exact), axis=0), np.abs(problem[1]))
    return float(np.max(abs(solution.ys - exact) / largest)) / rtol if solution.success else np.nan


@functools.partial(jax.jit, static_argnums=(0, 1))
def _total(f, rtol, x, numbers, direction, ts, weights):
    """A weighted sum of the outputs, with every number moved by the share x of its direction."""
    y0, operator, args, options = jax.tree.map(lambda a, b: a * (1 + x * b), numbers, direction)
    ys = fracjax.solve(f, y0, ts, operator, args, rtol=rtol, **options).ys
    return jnp.sum(weights * ys).real


_slope = jax.jit(jax.grad(_total, 2), static_argnums=(0, 1))


def gradient_error(family, seed):
    """The reverse derivative at the default tolerance, less finite differences at a fine one.

    It is along a random relative change of every number, and relative to the larger of the
    derivative and the solution.
    """
    rng = np.random.default_rng(seed)
    (f, y0, ts, operator, args), options, exact = FAMILIES[family](rng)
    numbers = jax.tree.map(np.asarray, (y0, operator, args, options))
    # A number that is exactly 1 is on its limit.
    direction = jax.tree.map(lambda x: rng.uniform(-1, 1, x.shape) * (x != 1), numbers)
    weights = rng.uniform(-1, 1, exact.shape) / np.maximum(np.max(abs(exact), axis=0), np.abs(y0))
    if options:
        direction[3]["breaks"] = [direction[2]["switch"]]
        # Finite differences must not carry the break past an output.
        weights *= abs(ts / args["switch"] - 1) > 100 * _STEP
    given = numbers, direction, ts, weights
    a, b, c, d = (_total(f, 1e-12, x * _STEP, *given) for x in (-2, -1, 1, 2))
    expected = (8 * (c - b) - d + a) / (12 * _STEP)
    return float(abs(_slope(f, 1e-8, 0.0, *given) - expected) / max(abs(expected), 1))


def _row(name, ratios):
    spread = [f"{x:.2g}" for x in np.nanquantile(ratios, [0.5, 0.9, 0.99, 1])]
    return [name, len(ratios), np.isnan(ratios).sum(), *spread]


def _table(families, each, measure, bound):
    """`measure(family, seed)` for `each` seeds of every family. Those above `bound` are named."""
    found, notes = collections.defaultdict(list), []
    for seed in range(each * len(families)):
        family = families[seed % len(families)]
        found[family].append(value := measure(family, seed))
        if not value <= bound:
            outcome = "reported a failure" if np.isnan(value) else f"{value:.3g}"
            notes.append(f"\n\nSeed {seed} ({family}): {outcome}.")
    found["All"] = sum(found.values(), [])
    header = ["Family", "Problems", "Failed", "Median", "90%", "99%", "Worst"]
    return table(header, [_row(*entry) for entry in found.items()]) + "".join(notes)


def sweep(run: Run) -> str:
    if run.quick:
        return _table([*FAMILIES][:1], 4, functools.partial(error_ratio, rtol=1e-7), 10)

    def measure(family, seed):
        return error_ratio(family, seed, TOLERANCES[seed // len(FAMILIES) % len(TOLERANCES)])

    return _table([*FAMILIES], 125, measure, 10)


def gradients(run: Run) -> str:
    if run.quick:
        return _table(["oscillation and growth"], 4, gradient_error, 1e-6)
    return _table([*FAMILIES], 40, gradient_error, 1e-6)


if __name__ == "__main__":
    run_script("reliability", __doc__, {"sweep": sweep, "gradients": gradients})
