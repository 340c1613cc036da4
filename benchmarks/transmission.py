"""Walks, forecasts, incomplete counts and pooled regions, with the example `weekly-admissions`.

`flusight` needs FRACJAX_FLUSIGHT to name a folder with two files. admissions.csv has the columns
as_of, place, date and admissions. scores.csv has as_of, place, population, date, observed, and the
weighted interval scores of the hub's baseline and ensemble. `fading` needs FRACJAX_CASE_FILES to
name a folder with the Robert Koch Institute's influenza cases and Johns Hopkins's COVID-19 deaths.
"""

import dataclasses
import datetime
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fitting
from benchmarks._measure import timed
from benchmarks._script import Run, duration, run_script, table, verdict
from benchmarks._waves import seasonal, simulate
from benchmarks.large_fits import regional_study
from fitting._scenarios.scores import random_walk, weighted_interval_score

EXAMPLES = Path(fitting.__file__).parent / "_examples"
_WEEK, _COMPLETE = datetime.timedelta(7), (0.6, 0.85, 0.95)
_COUNTRIES = {"Italy": 60e6, "Germany": 84e6, "Japan": 125e6, "Poland": 38e6, "US": 330e6}


def example(data: fitting.CaseSeries, population: float | None = None, **stream: Any) -> Any:
    """The example's study, with the start and the population that suit these data."""
    study = fitting.load_study(EXAMPLES / "weekly-admissions" / "study.toml")
    observation = dataclasses.replace(study.observations[0], data=data, **stream)
    parameters = {**study.parameters, "N": population or study.parameters["N"]}
    start = data.times[0].item() - _WEEK
    return dataclasses.replace(
        study, observations=(observation,), parameters=parameters, start=start
    )


def weekly(counts: np.ndarray) -> fitting.CaseSeries:
    dates = np.datetime64("2024-10-05") + np.timedelta64(7, "D") * np.arange(len(counts))
    return fitting.CaseSeries("admissions", dates, counts, 7.0)


def _ahead(result: fitting.FitResult) -> Any:
    return fitting.forecast(result, 28, progress=False).scenarios["baseline"]["admissions"]


def hub_scores(folder: Path, most: int | None = None) -> pd.DataFrame:
    """By place, over so many rounds. Scores are relative to the baseline's."""
    scores = pd.read_csv(Path(folder, "scores.csv"))
    rounds, parts = list(scores.groupby(["place", "as_of"])), []
    for (place, day), later in rounds[:most]:
        where = {"place": place, "as_of": day}
        data = fitting.read_cases(
            Path(folder, "admissions.csv"), "admissions", time="date", where=where
        )
        result = fitting.fit(example(data, float(later.population.iloc[0])), progress=False)
        ahead = _ahead(result)
        held = (ahead.lower <= later.observed) & (later.observed <= ahead.upper)
        inside = (ahead.lower <= ahead.expected) & (ahead.expected <= ahead.upper)
        found = {"ours": ahead.score(later.observed), "held": held, "inside": inside}
        parts.append(later.assign(**found, failed=not result.converged))
    places = pd.concat(parts).groupby("place")
    sums, means = places.sum(numeric_only=True), places.mean(numeric_only=True)
    return means.assign(ours=sums.ours / sums.baseline, ensemble=sums.ensemble / sums.baseline)


def flusight(run: Run) -> str:
    if not (folder := os.environ.get("FRACJAX_FLUSIGHT")):
        return "Not measured: set FRACJAX_FLUSIGHT."
    found = hub_scores(Path(folder), 1 if run.quick else None)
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


def _seasons(folder: str) -> Iterator[tuple[str, float, fitting.CaseSeries]]:
    """Weekly counts that are not FluSight's: the kind, the population and 36 weeks."""

    def weeks(times: np.ndarray, counts: np.ndarray, first: str) -> fitting.CaseSeries:
        own = np.flatnonzero(times >= np.datetime64(first))[:36]
        return fitting.CaseSeries("admissions", times[own], counts[own], 7.0)

    for region, people in (("Deutschland", 84e6), ("Bayern", 13e6), ("Berlin", 3.7e6)):
        where = {"Region": region, "Altersgruppe": "60+"}
        file = Path(folder, "IfSG_Influenzafaelle.tsv")
        data = fitting.read_cases(file, "Fallzahl", where=where, absent="zero")
        for year in range(2022, 2026):
            yield "German influenza", people, weeks(data.times, data.values, f"{year}-09-01")
    for country, people in _COUNTRIES.items():
        file = Path(folder, "time_series_covid19_deaths_global.csv")
        data = fitting.read_cases(file, where={"Country/Region": country})
        counts = np.maximum(np.diff(data.values[::7]), 0)
        yield "COVID-19 deaths", people, weeks(data.times[7::7], counts, "2020-07-15")


def fading(run: Run) -> str:
    if not (folder := os.environ.get("FRACJAX_CASE_FILES")):
        return "Not measured: set FRACJAX_CASE_FILES."
    found, lives = [], (4.0,) if run.quick else (2.0, 4.0, 7.0, 14.0, np.inf)
    for number, (kind, people, data) in enumerate(_seasons(folder)):
        for known in range(10 + number % 4, 33, 4)[: int(number == 0) if run.quick else None]:
            counts, later = data.values[:known], data.values[known : known + 4]
            seen = dataclasses.replace(data, times=data.times[:known], values=counts)
            result, steps = fitting.fit(example(seen, people), progress=False), np.arange(known + 4)
            walk = random_walk(steps[:known], counts, steps[known:], np.random.default_rng(0))
            naive = weighted_interval_score(later, walk).sum()
            for life in lives:
                beta = dataclasses.replace(result.study.parameters["beta"], half_life=life)
                given = {**result.study.parameters, "beta": beta}
                study = dataclasses.replace(result.study, parameters=given)
                ahead = _ahead(dataclasses.replace(result, study=study))
                held = np.mean((ahead.lower <= later) & (later <= ahead.upper))
                found.append((life, kind, number, ahead.score(later).sum(), naive, held))
    columns = ["life", "kind", "season", "ours", "naive", "held"]
    seasons = pd.DataFrame(found, columns=columns).groupby(columns[:3]).mean()
    means = seasons.assign(ratio=seasons.ours / seasons.naive).groupby(columns[:2]).mean()
    rows = [
        [f"{life:g}", kind, f"{x.ratio:.2f}", f"{x.held:.0%}"]
        for (life, kind), x in means.iterrows()
    ]
    return table(["Half-life in days", "Data", "Score over a naive one's", "The band holds"], rows)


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
                result = fitting.fit(example(weekly(counts), complete=complete), progress=False)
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
    study, betas = regional_study(count, np.resize([1, 0.03, 0.001, 0.0003], count))
    # Were the first infections known, a handful of cases would date the wave and so give beta.
    given = {**study.parameters, "first": fitting.Fitted(10)}
    study = dataclasses.replace(study, parameters=given, initial={"S": "N", "I": "first", "R": 0})
    ways = {
        "local": {"local": ("beta", "first")},
        "pooled": {"local": ("first",), "pooled": ("beta",)},
    }
    for name, own in ways.items():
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
        fit = functools.partial(fitting.fit, example(weekly(counts)), progress=False)
        (_, cold), (result, warm) = timed(fit), timed(fit)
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
    ratio = cached[1] / cached[0]
    rows = [
        [name, *map(duration, pair)] for name, *pair in zip(tasks, times[0], cached, strict=True)
    ]
    return (
        f"{table(['Example', 'Cold', 'With the cache'], rows)}\n\nThe second also forecasts, and "
        f"takes {ratio:.1f} times as long. At most 2: {verdict(ratio <= 2)}."
    )


SECTIONS = {
    each.__name__: each for each in (flusight, fading, waves, pooled, three_years, commands)
}

if __name__ == "__main__":
    run_script("transmission", __doc__, SECTIONS)
