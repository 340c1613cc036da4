"""Dwell times whose answers are known: an Erlang time is a chain of exponential stages."""

import numpy as np
from scipy.integrate import solve_ivp

import fracjax
from fracjax.models import Dwell, Flow, Model


def _gamma(name):
    return Dwell("gamma", mean=f"{name}_mean", cv=f"{name}_cv")


#: Every part of the mechanism at once: two ways out, a hazard that changes, and a renewal term.
MODEL = Model(
    ["S", "E", "I", "R", "D"],
    {
        "infection": Flow("(beta * I + renewing * recovery) * S / N", "S", "E"),
        "onset": Flow(source="E", target="I", dwell=_gamma("latent")),
        "recovery": Flow(source="I", target="R", dwell=_gamma("illness"), share="1 - fatal"),
        "death": Flow(source="I", target="D", dwell=_gamma("dying"), share="fatal"),
        "isolation": Flow("hazard * (1 + sin(t / period)) * I", "I", "R"),
    },
    [
        *("N", "beta", "renewing", "fatal", "hazard", "period", "day", "imported", "traced"),
        *(f"{name}_{x}" for name in ("latent", "illness", "dying") for x in ("mean", "cv")),
    ],
)


def _intervene(t, y, p):
    return y.at[1].add(p["imported"]).at[2].add(-p["traced"] * y[2]).at[3].add(p["traced"] * y[2])


EVENTS = [fracjax.Event(at=lambda p: p["day"], change=_intervene)]


def chain(y0, ts, p):
    """The states of `MODEL` under `EVENTS`, from scipy."""
    names = "latent", "illness", "dying"
    counts = [round(p[f"{name}_cv"] ** -2) for name in names]
    speeds = np.repeat(
        [n / p[f"{name}_mean"] for n, name in zip(counts, names, strict=True)], counts
    )
    firsts, lasts = np.cumsum([0, *counts[:-1]]), np.cumsum(counts) - 1
    ill, shares = np.arange(sum(counts)) >= counts[0], np.array([1 - p["fatal"], p["fatal"]])

    def rates(t, z):
        stages, moving = z[3:], speeds * z[3:]
        onset, recovery, death = moving[lasts]
        infection = (p["beta"] * stages[ill].sum() + p["renewing"] * recovery) * z[0] / p["N"]
        isolated = p["hazard"] * (1 + np.sin(t / p["period"])) * stages * ill
        arriving = np.roll(moving, 1)
        arriving[firsts] = infection, *(onset * shares)
        return np.r_[-infection, recovery + isolated.sum(), death, arriving - moving - isolated]

    def solved(start, z, end):
        options = {"rtol": 3e-14, "atol": 1e-17 * p["N"], "max_step": 1 / speeds.max()}
        return solve_ivp(rates, (start, end), z, "DOP853", **options).y[:, -1]

    z = np.r_[y0[0], y0[3:], np.zeros(sum(counts))]
    z[3 + firsts] = y0[1], *(y0[2] * shares)
    t, rows = 0.0, []
    for end in ts:
        if t < p["day"] < end:
            t, z = p["day"], solved(t, z, p["day"])
            z[1] += p["traced"] * z[3:][ill].sum()
            z[3:][ill] *= 1 - p["traced"]
            z[3] += p["imported"]
        t, z = end, solved(t, z, end)
        rows.append([z[0], z[3:][~ill].sum(), z[3:][ill].sum(), z[1], z[2]])
    return np.array(rows)


def draw(rng):
    """An outbreak with up to 24 stages in each period, over 3 to 60 generations."""
    unit, size = 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-1, 8)
    span = unit * 10 ** rng.uniform(0.8, 2.1)
    p = {
        "N": size,
        "beta": rng.uniform(0, 2.5) / unit,
        "renewing": rng.uniform(0, 1.5),
        "fatal": rng.uniform(0.01, 0.5),
        "hazard": 10 ** rng.uniform(-2, 0) / unit,
        "period": unit * rng.uniform(1, 10),
        "day": span * rng.uniform(0.05, 0.9),
        "imported": size * 10 ** rng.uniform(-5, -2),
        "traced": rng.uniform(0, 0.9),
    }
    for name in ("latent", "illness", "dying"):
        p |= {f"{name}_mean": unit * rng.uniform(0.5, 2), f"{name}_cv": rng.integers(1, 25) ** -0.5}
    y0 = size * np.r_[1, 10 ** rng.uniform(-6, -2, 2), 0, 0]
    ts = span * np.sort(np.r_[rng.uniform(0.005, 1, 11), 1])
    return (MODEL, y0, ts, fracjax.Caputo(1), p), {}, chain(y0, ts, p)
