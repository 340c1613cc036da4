"""The tables that are shown and printed, with their numbers rounded."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fitting._base.clock import to_clock
from fitting._base.words import NONE, counted, moment, number
from fitting._inference.memory import bayes_factor
from fitting._inference.result import Estimate, FitResult, MemoryTest, Noise
from fitting._inference.search.descent import AGREEMENT
from fitting._reports.latex import Table
from fitting._reports.wording import EstimateRow, estimate_rows, is_mixed
from fitting._studies.resolution import resolve
from fitting._studies.study import Study

if TYPE_CHECKING:
    from fitting._inference.posterior.sampling import Posterior
    from fitting._scenarios.backtest import Backtest
    from fitting._scenarios.forecast import Forecast
    from fitting._scenarios.simulate import Simulation
    from fitting._scenarios.sweep import Sweep


def span(low: float, high: float, digits: int = 4) -> str:
    return f"{number(low, digits)} to {number(high, digits)}"


def estimates(result: FitResult) -> Table:
    """The fit as specified. It has intervals only if they take its likelihood at its word."""
    rows = estimate_rows({**result.parameters, **result.derived}, result.study.start)
    width = 3 if is_mixed(result) else 5
    header = ["", "estimate", "std. error", "95% interval", "by"]
    return Table(header[:width], [row[:width] for row in rows])


def with_noise(result: FitResult) -> Table:
    """The mixed model's medians and intervals."""
    every = {**result.parameters, **result.derived}
    drawn = {name: each for name, each in every.items() if each.method == "noise"}
    rows = estimate_rows(drawn if is_mixed(result) else {}, result.study.start)
    return Table(["", "median", "95% interval"], [[x.name, x.median, x.interval] for x in rows])


def reporting_errors(result: FitResult) -> Table:
    """Their sizes in the mixed model's draws."""

    def spread(drawn: np.ndarray) -> str:
        low, median, high = np.quantile(drawn, [0.025, 0.5, 0.975])
        return f"{number(median, 2)} ({span(low, high, 2)})"

    rows, noise = [], result.noise or Noise({}, (), {}, {})
    for name, errors in noise.reporting.items():
        values = result.streams[name].observed
        largest = np.abs(np.diff(values, prepend=0) if name in noise.totals else values).max()
        size = errors.sd * np.hypot(1, (errors.knee or 0) / (largest or 1.0))
        rows.append([name, spread(100 * size), spread(errors.share * errors.correlation)])
    header = ["Reporting errors of", "Size at the peak, in %", "Autocorrelation at one step"]
    return Table(header, rows)


def rivals(test: MemoryTest | None) -> Table:
    rows = [
        [
            each.name,
            NONE
            if each.log_bayes_factor is None
            else f"{bayes_factor(each.log_bayes_factor)} memory",
            each.needs,
        ]
        for each in (test.rivals if test else ())
    ]
    return Table(["Order 1 with", "Bayes factor", "What it takes"], rows)


def beside_order_1(result: FitResult) -> list[tuple[EstimateRow, EstimateRow]]:
    """Each fitted parameter, and R0, beside its value in the fit at order 1."""
    if result.memory_test is None:
        return []
    other = result.memory_test.fit
    numbers = {name: value for name, value in result.derived.items() if name.endswith("R0")}
    ours = {**result.parameters, **numbers}
    known = {name: Estimate(value) for name, value in other.values.items()}
    known |= {**other.parameters, **other.derived}
    theirs = {name: known.get(name, Estimate(np.nan)) for name in ours}
    rows = (estimate_rows(side, result.study.start) for side in (ours, theirs))
    return list(zip(*rows, strict=True))


def fixed_values(result: FitResult) -> dict[str, str]:
    return {
        each.name: moment(each.value, result.study.start)
        if each.kind == "time"
        else f"{each.value:.8g}"
        for each in resolve(result.study).parameters
        if not each.fitted and each.kind != "effect"
    }


def flows(study: Study) -> Table:
    rates = {k: str(x or "(a Python function)") for k, x in study.model.expressions.items()}
    written = study.model.arguments["flows"].items()
    rates |= {name: str(flow) for name, flow in written if flow.dwell}
    if not study.model.compartmental:
        return Table(["State", "Rate"], [[flow.target, rates[name]] for name, flow in written])
    rows = [[name, flow.source or NONE, flow.target or NONE, rates[name]] for name, flow in written]
    return Table(["Flow", "From", "To", "Rate"], rows)


def of_fit(result: FitResult) -> dict[str, Table]:
    """Every table of a report, by the name of its file."""

    def with_error(row: EstimateRow) -> str:
        return row.estimate + f" ± {row.stderr}" * (row.stderr != NONE)

    sides = [
        [ours.name, with_error(ours), with_error(theirs)] for ours, theirs in beside_order_1(result)
    ]
    if (test := result.memory_test) is not None:
        sides.append(
            ["Log-likelihood", *(f"{fit.log_likelihood:.2f}" for fit in (result, test.fit))]
        )
        sides.append(["AIC", *(f"{fit.aic:.2f}" for fit in (result, test.fit))])
    pairs = [
        [first, second, f"{value:.2f}"]
        for (row, first), (column, second) in itertools.combinations(
            enumerate(result.parameters), 2
        )
        if np.isfinite(value := result.correlations[row, column])
    ]
    return {
        "estimates": estimates(result),
        "with-noise": with_noise(result),
        "reporting-errors": reporting_errors(result),
        "rivals": rivals(test),
        "order-1": Table(["", "this fit", "at order 1"], sides),
        "correlations": Table(["", "with", "correlation"], pairs),
        "flows": flows(result.study),
        "fixed": Table(["held fixed", "value"], list(fixed_values(result).items())),
    }


def of_forecast(forecast: "Forecast") -> Table:
    start = forecast.result.study.start
    rows = [
        [scenario, name, moment(float(to_clock(start, part.times[-1])), start)]
        + [number(part.median[-1]), span(part.lower[-1], part.upper[-1])]
        for scenario, streams in forecast.scenarios.items()
        for name, part in streams.items()
        if len(part.times)
    ]
    return Table(["scenario", "stream", "at", "median", "95% band"], rows)


def of_backtest(backtest: "Backtest") -> Table:
    rows = [
        [name, who, number(s.wis), number(s.mae), f"{s.coverage:.0%}", str(s.count)]
        for name, scores in backtest.scores.items()
        for who, s in scores.items()
    ]
    return Table(
        ["stream", "forecast", "interval score", "mean error", "in the 95% band", "values"], rows
    )


def of_posterior(posterior: "Posterior") -> Table:
    rows = [
        [
            name,
            number(s.mean),
            number(s.sd, 2),
            span(*s.interval),
            f"{s.r_hat:.3f}",
            f"{s.ess_bulk:,.0f}",
        ]
        for name, s in posterior.summary.items()
    ]
    return Table(["parameter", "mean", "sd", "95% interval", "R-hat", "effective draws"], rows)


def of_simulation(result: "Simulation") -> Table:
    peaks = result.peaks
    times, start = result.times, result.study.start
    rows = [
        [name, number(peaks[name][0]), moment(peaks[name][1], start), number(ys[-1])]
        for name, ys in result.trajectories.items()
    ]
    return Table(["", "peak", "at", f"at {moment(times[-1], start)}"], rows)


def of_runs(result: "Simulation") -> Table:
    def spread(values: np.ndarray) -> str:
        middle, low, high = np.quantile(values, [0.5, 0.025, 0.975], method="inverted_cdf")
        return f"{number(middle)} ({span(low, high)})"

    rows = [[name, spread(ys.max(axis=1)), spread(ys[:, -1])] for name, ys in result.runs.items()]
    count = counted(len(next(iter(result.runs.values()), ())), "run")
    return Table([count, "peak: median (95% of runs)", "at the end"], rows)


def of_sweep(result: "Sweep") -> Table:
    def ends(values: np.ndarray, show: Callable[[float], str] = number) -> str:
        return " to ".join(dict.fromkeys(map(show, (np.nanmin(values), np.nanmax(values)))))

    rows = [
        [name, ends(peak), ends(result.peak_time[name], lambda t: moment(t, result.study.start))]
        + [ends(result.final[name])]
        for name, peak in result.peak.items()
        if (result.status == 0).any()
    ]
    return Table(["", "peak", "at", "final"], rows)


def starts(result: FitResult) -> Table:
    """How the starts ended, best first. Those that agree share a row, and so do all the dropped."""
    search = result.search
    fates = zip(search.log_likelihoods, search.endings or ["ended"] * search.starts, strict=True)
    begun = sorted(((end, fate) for end, fate in fates if end is not None), reverse=True)
    groups: list[tuple[str, list[float]]] = []
    for end, fate in begun:
        alike = (
            e for f, e in groups if f == fate and (fate == "dropped" or e[0] - end < AGREEMENT)
        )
        if (ends := next(alike, None)) is None:
            groups.append((fate, ends := []))
        ends.append(end)
    rows = [
        [f"{ends[0]:,.2f}" + " or less" * (ends[0] - ends[-1] > AGREEMENT), str(len(ends)), fate]
        for fate, ends in groups
    ]
    if failed := search.starts - len(begun):
        rows.append([NONE, str(failed), "could not begin"])
    return Table(["Log-likelihood", "Starts", "How they ended"], rows)
