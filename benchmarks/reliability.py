"""Seeded random problems with known answers: how the error compares with the tolerance.

Errors are relative to each component's largest value. Nothing here is timed.
"""

import collections
import math

import jax.numpy as jnp
import mpmath
import numpy as np
from jax.scipy.special import gamma

import fracjax
from benchmarks._script import Run, run_script, table

TOLERANCES = (1e-4, 1e-7, 1e-10)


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


FAMILIES = {
    "relaxation, Caputo": relaxation(_caputo),
    "relaxation, Atangana-Baleanu": relaxation(_atangana_baleanu),
    "relaxation, Caputo-Fabrizio": relaxation(_caputo_fabrizio),
    "relaxation, Prabhakar": relaxation(_prabhakar),
    "relaxation, distributed order": relaxation(_distributed_order),
    "relaxation, multi-term": relaxation(_multi_term),
    "oscillation and growth": oscillation,
    "nonlinear, multi-order": nonlinear,
}


def error_ratio(family, seed, rtol):
    """The error as a multiple of the tolerance; NaN if the solve reports a failure."""
    problem, options, exact = FAMILIES[family](np.random.default_rng(seed))
    solution = fracjax.solve(*problem, rtol=rtol, throw=False, **options)
    largest = np.maximum(np.max(abs(exact), axis=0), np.abs(problem[1]))
    return float(np.max(abs(solution.ys - exact) / largest)) / rtol if solution.success else np.nan


def _row(name, ratios):
    spread = [f"{x:.2g}" for x in np.nanquantile(ratios, [0.5, 0.9, 0.99, 1])]
    return [name, len(ratios), np.isnan(ratios).sum(), *spread]


def sweep(run: Run) -> str:
    families = list(FAMILIES)[: 1 if run.quick else None]
    count, tolerances = (4, TOLERANCES[1:2]) if run.quick else (1000, TOLERANCES)
    ratios, notes = collections.defaultdict(list), []
    for seed in range(count):
        family, rtol = families[seed % len(families)], tolerances[seed % len(tolerances)]
        ratios[family].append(ratio := error_ratio(family, seed, rtol))
        if not ratio <= 10:
            outcome = "reported a failure" if np.isnan(ratio) else f"error / rtol = {ratio:.3g}"
            notes.append(f"\n\nSeed {seed} ({family}, rtol {rtol:g}): {outcome}.")
    ratios["All"] = sum(ratios.values(), [])
    header = ["Family", "Problems", "Failed", "Median", "90%", "99%", "Worst"]
    return table(header, [_row(*entry) for entry in ratios.items()]) + "".join(notes)


if __name__ == "__main__":
    run_script("reliability", __doc__, {"sweep": sweep})
