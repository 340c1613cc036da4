"""Walks, forecasts, incomplete counts and pooled regions, with the example `weekly-admissions`.

`flusight` needs FRACJAX_FLUSIGHT to name a folder with two files. admissions.csv has the columns
as_of, place, date and admissions. scores.csv has as_of, place, population, date, observed, and the
weighted interval scores of the hub's baseline and ensemble.
"""

import dataclasses
import datetime
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fitting
from benchmarks._measure import timed
from benchmarks._script import Run, duration, run_script, table, verdict
from benchmarks._waves import seasonal, simulate
from benchmarks.large_fits import regional_study

EXAMPLES = Path(fitting.__file__).parent / "_examples"
_WEEK, _COMPLETE = datetime.timedelta(7), (0.6, 0.85, 0.95)


def example(data: fitting.CaseSeries, population: float | None = None, **stream: Any) -> Any:
    """The example's study, with the start and the population that suit these data."""
    study = fitting.load_study(EXAMPLES / "weekly-admissions" / "study.toml")
    observation = dataclasses.replace(study.observations[0], data=data, **stream)
    parameters = {**study.parameters, "N": population or study.parameters["N"]}
    start = data.times[0].item() - _WEEK
    return dataclasses.replace(
        study, observations=(observation,), parameters=parameters, start=start
    )


def _weekly(counts: np.ndarray) -> fitting.CaseSeries:
    dates = np.datetime64("2024-10-05") + 7 * np.arange(len(counts))
    return fitting.CaseSeries("admissions", dates, counts, 7.0)


def flusight(run: Run) -> str:
    if not (folder := os.environ.get("FRACJAX_FLUSIGHT")):
        return "Not measured: set FRACJAX_FLUSIGHT."
    scores = pd.read_csv(Path(folder, "scores.csv"))
    rounds, parts = list(scores.groupby(["place", "as_of"])), []
    for (place, day), later in rounds[: 1 if run.quick else None]:
        where = {"place": place, "as_of": day}
        data = fitting.read_cases(
            Path(folder, "admissions.csv"), "admissions", time="date", where=where
        )
        result = fitting.fit(example(data, float(later.population.iloc[0])), progress=False)
        ahead = fitting.forecast(result, 28, progress=False).scenarios["baseline"]["admissions"]
        held = (ahead.lower <= later.observed) & (later.observed <= ahead.upper)
        inside = (ahead.lower <= ahead.expected) & (ahead.expected <= ahead.upper)
        found = {"ours": ahead.score(later.observed), "held": held, "inside": inside}
        parts.append(later.assign(**found, failed=not result.converged))
    places = pd.concat(parts).groupby("place")
    sums, means = places.sum(numeric_only=True), places.mean(numeric_only=True)
    found = means.assign(ours=sums.ours / sums.baseline, ensemble=sums.ensemble / sums.baseline)
    found.loc["Mean"] = mean = found.mean()
    rows = [
        [place, f"{x.ours:.2f}", f"{x.ensemble:.2f}", f"{x.held:.0%}", f"{x.failed:g}"]
        for place, x in found.iterrows()
    ]
    header = [
        "Place",
        "Score over the baseline's",
        "The ensemble's",
        "The 95% band holds",
        "Failed",
    ]
    return (
        f"{table(header, rows)}\n\nAt most 0.9: {verdict(mean.ours <= 0.9)}. At least 85%: "
        f"{verdict(mean.held >= 0.85)}. `expected` lies within its band in {mean.inside:.0%}."
    )


def waves(run: Run) -> str:
    found: dict[str, list[tuple[float, float]]] = {"With `complete`": [], "Without": []}
    for seed in range(1 if run.quick else 30):
        generator = np.random.default_rng(seed)
        truth, counts = simulate(seasonal(generator), int(generator.integers(14, 25)), generator)
        counts[::-1][: len(_COMPLETE)] = generator.binomial(
            counts[::-1][: len(_COMPLETE)], _COMPLETE
        )
        for own, complete in zip(found.values(), (_COMPLETE, ()), strict=True):
            if complete or seed < 10:
                result = fitting.fit(example(_weekly(counts), complete=complete), progress=False)
                curve = result.reproduction[""]
                days = curve.times[0] + np.arange(len(truth))
                lower, upper, estimate = (
                    np.interp(days, curve.times, x)
                    for x in (curve.lower, curve.upper, curve.values)
                )
                own.append(
                    (np.mean((lower <= truth) & (truth <= upper)), (estimate - truth)[-7:].mean())
                )
    rows = []
    for name, own in found.items():
        held, bias = np.transpose(own)
        error = bias.std() / np.sqrt(len(bias))
        rows.append([name, len(own), f"{held.mean():.0%}", f"{bias.mean():+.3f} ± {error:.3f}"])
    header = [
        "",
        "Epidemics",
        "R(t)'s 95% band holds",
        "The last week's bias, ± its standard error",
    ]
    return f"{table(header, rows)}\n\nThe last three counts are {_COMPLETE} complete."


def pooled(run: Run) -> str:
    count, rows = 3 if run.quick else 20, []
    study, betas = regional_study(count, np.resize([1, 0.1, 0.003, 0.001], count))
    for name, own in (("local", {}), ("pooled", {"local": (), "pooled": ("beta",)})):
        result, seconds = timed(
            lambda own=own: fitting.fit(dataclasses.replace(study, **own), progress=False)
        )
        found = [result.parameters[f"{region}.beta"] for region in study.regions]
        error = np.sqrt(np.mean(np.log([each.estimate for each in found] / betas) ** 2))
        pairs = zip(found, betas, strict=True)
        held = np.mean([bool(x.interval) and x.interval[0] <= b <= x.interval[1] for x, b in pairs])
        rows.append([f"`{name}`", f"{error:.3f}", f"{held:.0%}", duration(seconds)])
    return table(["", "Root mean square error of log β", "The intervals hold", "Time"], rows)


def three_years(run: Run) -> str:
    rows = []
    for weeks in (20,) if run.quick else (20, 52, 156):
        generator = np.random.default_rng(0)
        truth, counts = simulate(seasonal(generator), weeks, generator)
        study = example(_weekly(counts))
        (_, cold), (result, warm) = (
            timed(lambda: fitting.fit(study, progress=False)) for _ in range(2)
        )  # noqa: B023
        curve = result.reproduction[""]
        truth = np.interp(curve.times - curve.times[0], np.arange(len(truth)), truth)
        held = np.mean((curve.lower <= truth) & (truth <= curve.upper))
        rows.append(
            [weeks, duration(cold), duration(warm), f"{held:.0%}", int(not result.converged)]
        )
    return table(["Weeks", "First fit", "Again", "R(t)'s band holds", "Failed"], rows)


def commands(run: Run) -> str:
    tasks = {"boarding-school": [], "weekly-admissions": ["--forecast", "28"]}
    with tempfile.TemporaryDirectory() as folder:

        def seconds(name: str) -> float:
            verb = ["data", next((EXAMPLES / name).glob("*.csv"))] if run.quick else None
            verb = verb or ["fit", EXAMPLES / name / "study.toml", "--out", folder, *tasks[name]]
            cache = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
            command = [sys.executable, "-m", "fitting", *verb]
            return timed(
                lambda: subprocess.run(command, env=cache, capture_output=True, check=True)
            )[1]

        times = np.array([list(map(seconds, tasks)) for _ in range(1 + run.rounds(3))])
    cached = np.median(times[1:], axis=0)
    rows = [
        [name, *map(duration, pair)] for name, *pair in zip(tasks, times[0], cached, strict=True)
    ]
    return (
        f"{table(['Example', 'Cold', 'With the cache'], rows)}\n\nThe second also forecasts, and "
        f"takes {cached[1] / cached[0]:.1f} times as long. At most 2: {verdict(cached[1] <= 2 * cached[0])}."
    )


SECTIONS = {each.__name__: each for each in (flusight, waves, pooled, three_years, commands)}

if __name__ == "__main__":
    run_script("transmission", __doc__, SECTIONS)
