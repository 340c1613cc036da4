"""Answers computed independently of fracjax, with their equations written out plainly."""

import json
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import fracjax

DATA = Path(__file__).parent / "data"
# Publishers' case files are not part of the project; tests that read them skip without them.
CASE_FILES = Path(os.environ.get("FRACJAX_CASE_FILES") or DATA / "absent").resolve()
PUBLISHED = Path(os.environ.get("FRACJAX_PUBLISHED") or DATA / "absent").resolve()

_ANSWERS = json.loads((DATA / "solutions.json").read_text())
CASES = {case["name"]: case for case in _ANSWERS["solutions"]}
GRADIENTS = _ANSWERS["gradients"]


def seqir(t, y, p):
    S, E, Q, Ia, Is, R = y
    infection = p["beta"] * S * E
    return jnp.stack(
        [
            p["Lambda"] - (p["tau"] + p["mu"]) * S - infection,
            infection - (p["gamma"] + p["mu"] + p["eta"] + p["sigma"]) * E,
            p["tau"] * S + p["gamma"] * E - (p["mu"] + p["nu"] + p["theta"]) * Q,
            p["sigma"] * E + p["theta"] * Q - (p["mu"] + p["r1"]) * Ia,
            p["eta"] * E + p["nu"] * Q - (p["delta"] + p["mu"] + p["r2"]) * Is,
            p["r1"] * Ia + p["r2"] * Is - p["mu"] * R,
        ]
    )


def sirc(t, y, p):
    S, Inf, R, C = y
    mu, force = p["mu"], p["beta"] * Inf
    return jnp.stack(
        [
            mu * p["N"] + p["eta"] * C - (force + mu) * S,
            force * (S + p["sigma"] * C) - (p["theta"] + p["m"] + mu) * Inf,
            (1 - p["sigma"]) * force * C + p["theta"] * Inf - (mu + p["delta"]) * R,
            p["delta"] * R - force * C - (mu + p["eta"]) * C,
        ]
    )


def reservoir(t, y, p):
    S, E, Inf, A, R, M = y
    mu = p["mu"]
    infection = p["eta"] * S * (Inf + p["psi"] * A) / p["N"] + p["eta_w"] * S * M
    onset, silent = (1 - p["theta"]) * p["omega"] * E, p["theta"] * p["rho"] * E
    return jnp.stack(
        [
            mu * p["N"] - mu * S - infection,
            infection - onset - silent - mu * E,
            onset - (p["tau"] + mu) * Inf,
            silent - (p["tau_a"] + mu) * A,
            p["tau"] * Inf + p["tau_a"] * A - mu * R,
            p["shed_i"] * Inf + p["shed_a"] * A - p["decay"] * M,
        ]
    )


def sidarthe(t, y, p):
    S, Inf, D, A, R, T, _, _ = y
    infection = S * (p["alpha"] * Inf + p["beta"] * D + p["gamma"] * A + p["delta"] * R)
    return jnp.stack(
        [
            -infection,
            infection - (p["epsilon"] + p["zeta"] + p["lambda"]) * Inf,
            p["epsilon"] * Inf - (p["eta"] + p["rho"]) * D,
            p["zeta"] * Inf - (p["theta"] + p["mu"] + p["kappa"]) * A,
            p["eta"] * D + p["theta"] * A - (p["nu"] + p["xi"]) * R,
            p["mu"] * A + p["nu"] * R - (p["sigma"] + p["tau"]) * T,
            p["lambda"] * Inf + p["rho"] * D + p["kappa"] * A + p["xi"] * R + p["sigma"] * T,
            p["tau"] * T,
        ]
    )


def sir(t, y, p):
    infection, recovery = p["beta"] * y[0] * y[1] / p["N"], p["gamma"] * y[1]
    return jnp.stack([-infection, infection - recovery, recovery])


def linear(t, y, p):
    return p["rate"] * y


RATES = {f.__name__: f for f in (seqir, sirc, reservoir, sidarthe, sir, linear)}
WEIGHTS = {"1": lambda a: 1.0, "3a^2": lambda a: 3 * a**2, "6a(1-a)": lambda a: 6 * a * (1 - a)}


def operator_of(case):
    numbers = dict(case["operator"])
    if "weight" in numbers:
        numbers["weight"] = WEIGHTS[numbers["weight"]]
    return getattr(fracjax, numbers.pop("kind"))(**numbers)


def solve_case(case, **options):
    rates, changes = RATES[case["model"]], case.get("changes", [])

    def phased(t, y, p):
        for change in changes:
            later = change["parameters"]
            p = p | {k: jnp.where(t > change["time"], later[k], p[k]) for k in later}
        return rates(t, y, p)

    if changes:
        options["breaks"] = [change["time"] for change in changes]
    f = phased if changes else rates
    return fracjax.solve(
        f, case["y0"], case["ts"], operator_of(case), case["parameters"], **options
    )


def relative_error(ys, expected):
    """The largest error, each component relative to its largest value."""
    expected = np.asarray(expected)
    return np.max(np.abs(np.asarray(ys) - expected) / np.max(np.abs(expected), axis=0))
