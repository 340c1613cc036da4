"""What dwell times cost: beside a Caputo solve, over longer spans, and beside other ways to solve.

The model is SEIR with a latent period of 4.2 ± 2 days and an infectious one of 5 ± 2.7. Errors are
the largest in I, relative to its peak. The references share no code with fracjax.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import integrate, stats

import fracjax
from benchmarks._measure import Entry, loosest, side_by_side
from benchmarks._script import Run, duration, error_text, figure, run_script, table, verdict
from fracjax.models import Dwell, Flow, Model, seir

_N, _BETA, _SEEDS, _SPAN = 1e5, 0.45, 10.0, 200
_Y0 = np.array([_N - _SEEDS, _SEEDS, 0, 0])
_PERIODS = (4.2, 2.0), (5.0, 2.7)
# The Erlang distributions nearest to those.
_STAGES = 4, 3
_LOGNORMAL = [Dwell("lognormal", mean=mean, sd=sd) for mean, sd in _PERIODS]
_ERLANG = [
    Dwell("gamma", mean=mean, cv=n**-0.5) for (mean, _), n in zip(_PERIODS, _STAGES, strict=True)
]


def _model(latent: Dwell, infectious: Dwell, **others: Flow) -> Model:
    flows = {
        "infection": Flow("beta * S * I / N", "S", "E"),
        "onset": Flow(source="E", target="I", dwell=latent),
        "recovery": Flow(source="I", target="R", dwell=infectious),
    }
    return Model("S E I R".split(), flows | others, {"beta": _BETA, "N": _N})  # noqa: SIM905


def _ours(model: Model, span: int = _SPAN, rtol: float = 1e-8) -> Callable[[], Any]:
    ts, operator = np.arange(1.0, span + 1), fracjax.Caputo(1)
    return lambda: np.asarray(fracjax.solve(model, _Y0, ts, operator, rtol=rtol).ys)[:, 2]


def _trapezoid(per_day: int) -> np.ndarray:
    """I each day, by the trapezoid rule on the convolutions. Lognormal densities are 0 at 0."""
    h, count = 1 / per_day, _SPAN * per_day
    latent, infectious = (
        stats.lognorm(np.sqrt(np.log1p((sd / mean) ** 2)), scale=mean**2 / np.hypot(mean, sd))
        for mean, sd in _PERIODS
    )
    ages = h * np.arange(count + 1)
    # The share of the infected who are infectious at each age of infection.
    density = latent.pdf(ages)
    profile = h * (np.convolve(density, infectious.sf(ages))[: count + 1] - density / 2)
    backwards, infections = profile[::-1].copy(), np.zeros(count + 1)
    ill, pressure = np.zeros(count + 1), 0.0
    for k in range(1, count + 1):
        ill[k] = _SEEDS * profile[k] + h * (backwards[-k - 1 : -1] @ infections[:k])
        pressure += h * _BETA / _N * (ill[k] + ill[k - 1]) / 2
        infections[k] = _BETA / _N * ill[k] * _Y0[0] * np.exp(-pressure)
    return ill[per_day::per_day]


def _chain(rtol: float, method: str = "odeint") -> np.ndarray:
    speeds = np.repeat([n / mean for n, (mean, _) in zip(_STAGES, _PERIODS, strict=True)], _STAGES)
    matrix = np.diag(np.r_[0, -speeds]) + np.diag(np.r_[0, speeds[:-1]], -1)

    def rates(t: float, z: np.ndarray) -> np.ndarray:
        change, infection = matrix @ z, _BETA / _N * z[0] * z[-_STAGES[1] :].sum()
        change[0] -= infection
        change[1] += infection
        return change

    z0, ts = np.pad(_Y0[:2], (0, len(speeds) - 1)), np.arange(_SPAN + 1.0)
    options = {"rtol": rtol, "atol": rtol}
    if method == "odeint":
        stages = integrate.odeint(rates, z0, ts, tfirst=True, **options)
    else:
        stages = integrate.solve_ivp(rates, (0, _SPAN), z0, method, ts, **options).y.T
    return stages[1:, -_STAGES[1] :].sum(axis=1)


def _error(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.abs(found - exact).max() / exact.max())


def caputo(run: Run) -> str:
    args, ts = {"N": _N, "beta": _BETA, "sigma": 1 / 4.2, "gamma": 1 / 5}, np.arange(1.0, _SPAN + 1)
    calls = {
        "Caputo, order 0.9": lambda: np.asarray(
            fracjax.solve(seir, _Y0, ts, fracjax.Caputo(0.9), args).ys
        ),
        "Two lognormal periods": _ours(_model(*_LOGNORMAL)),
    }
    if not run.quick:
        for name in ("gamma", "weibull"):
            dwells = (Dwell(name, mean=mean, sd=sd) for mean, sd in _PERIODS)
            calls[f"Two {name} periods"] = _ours(_model(*dwells))
    jax.block_until_ready([call() for call in calls.values()])
    times = side_by_side(list(calls.values()), run.rounds(15))
    rows = [[name, duration(x), figure(x / times[0])] for name, x in zip(calls, times, strict=True)]
    met = verdict(times[1] <= 3 * times[0])
    return f"{table(['SEIR', 'Time', 'Ratio'], rows)}\n\nAt most 3 times Caputo's: {met}."


def span(run: Run) -> str:
    """Transmission is seasonal and immunity wanes, so that every year has its outbreak."""
    model = _model(
        *_LOGNORMAL,
        infection=Flow("beta * (1 + 0.2 * sin(2 * pi * t / 365)) * S * I / N", "S", "E"),
        waning=Flow("R / 100", "R", "S"),
    )
    years = [1] if run.quick else [1, 4, 16, 64]
    calls = [_ours(model, 365 * each) for each in years]
    jax.block_until_ready([call() for call in calls])
    times = side_by_side(calls, run.rounds(7))
    rows = [[n, duration(x), duration(x / n)] for n, x in zip(years, times, strict=True)]
    return table(["Years", "Time", "For each year"], rows)


def peers(run: Run) -> str:
    coarse, fine, finest = map(_trapezoid, (4, 8, 16) if run.quick else (16, 32, 64))
    # Richardson's extrapolation, twice.
    lognormal, erlang = (64 * finest - 20 * fine + coarse) / 45, _chain(1e-13, "DOP853")
    rows = []
    for goal in [1e-4] if run.quick else [1e-4, 1e-6]:

        def tuned(at: Callable[[float], Any], exact: np.ndarray, goal: float = goal) -> Entry:
            if run.quick:
                return Entry("rtol 1e-08", at(1e-8), _error(at(1e-8)(), exact))
            return loosest(at, functools.partial(_error, exact=exact), goal, goal, [1])[1]

        per_day = 1
        while (error := _error(_trapezoid(per_day), lognormal)) > goal:
            per_day = max(per_day + 1, int(per_day * np.sqrt(error / goal)))
        entries = {
            "Lognormal: fracjax": tuned(lambda x: _ours(_model(*_LOGNORMAL), rtol=x), lognormal),
            "Lognormal: trapezoid rule in NumPy": Entry(
                f"{per_day} steps a day", functools.partial(_trapezoid, per_day), error
            ),
            "Erlang: scipy's odeint": tuned(lambda x: lambda: _chain(x), erlang),
            "Erlang: scipy's DOP853": tuned(lambda x: lambda: _chain(x, "DOP853"), erlang),
        }
        if not run.quick:
            entries["Erlang: fracjax"] = tuned(lambda x: _ours(_model(*_ERLANG), rtol=x), erlang)
        times = side_by_side([each.call for each in entries.values()], run.rounds(7))
        rows += [
            [f"{goal:.0e}", name, each.setting, error_text(each.error), duration(seconds)]
            for (name, each), seconds in zip(entries.items(), times, strict=True)
        ]
    return table(["Goal", "Periods and solver", "Setting", "Error", "Time"], rows)


if __name__ == "__main__":
    run_script("dwell", __doc__, {"caputo": caputo, "span": span, "peers": peers})
