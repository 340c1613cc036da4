"""Weekly admissions from an SEIRS epidemic whose R(t) is known, solved by scipy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

POPULATION, PERIOD, IMMUNITY, ADMITTED = 5_000_000, 1.6, 365, 0.015


class Waves(NamedTuple):
    #: On each day from the start.
    reproduction: np.ndarray
    #: For each week.
    counts: np.ndarray


def seasonal(generator: np.random.Generator) -> Callable[[float], float]:
    """R in a susceptible population: waves of 12 to 26 weeks, with quicker swings on top."""
    lengths, phases = generator.uniform([84, 35], [182, 60]), generator.uniform(0, 2 * np.pi, 2)
    sizes = generator.uniform(0.5, 1, 2) * [0.16, 0.05]
    return lambda t: np.exp(0.03 + sizes @ np.sin(2 * np.pi * t / lengths + phases))


def simulate(
    basic: Callable[[float], float],
    weeks: int,
    generator: np.random.Generator,
    errors: float = 0.08,
) -> Waves:
    def rates(t: float, y: np.ndarray) -> list[float]:
        (e, i, r, _), s = y, 1 - y[:3].sum()
        recovery = i / PERIOD
        return [
            (basic(t) * s * i - e) / PERIOD,
            (e - i) / PERIOD,
            recovery - r / IMMUNITY,
            recovery,
        ]

    days = np.arange(7 * weeks + 1.0)
    ys = solve_ivp(rates, days[[0, -1]], [1e-4, 1e-4, 0, 0], t_eval=days, rtol=1e-9, atol=1e-15).y
    means = ADMITTED * POPULATION * np.diff(ys[3, ::7])
    counts = generator.poisson(means * generator.gamma(errors**-2, errors**2, weeks))
    return Waves(np.array(list(map(basic, days))) * (1 - ys[:3].sum(axis=0)), counts)
