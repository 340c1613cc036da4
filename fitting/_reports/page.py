"""`report.html`: one file, with no script and nothing to fetch."""

import datetime
import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from markupsafe import Markup

from fitting._base.words import NONE, counted, listed, moment, number
from fitting._formats.study_text import has_python_rates, study_text
from fitting._inference.result import Estimate, FitResult
from fitting._reports import wording
from fitting._reports.figures import MAX_PICTURES, Picture
from fitting._reports.wording import EstimateRow, estimate_rows
from fitting._studies.covariates import covariates
from fitting._studies.data import Fitted, Observation
from fitting._studies.resolution import resolve
from fracjax.models import Expression

if TYPE_CHECKING:
    from fitting._scenarios.backtest import Backtest
    from fitting._scenarios.forecast import Forecast

#: With more parameters, the page lists the strongest correlations in place of the whole matrix.
_LARGEST_MATRIX = 8


def report_page(
    result: FitResult,
    pictures: Mapping[str, list[Picture]],
    forecast: "Forecast | None",
    backtest: "Backtest | None",
) -> str:
    study = result.study
    return _template().render(
        result=result,
        study=study,
        pictures=pictures,
        forecast=forecast,
        backtest=backtest,
        title=study.title or f"A fit of {study.model.name}",
        operator=wording.OPERATOR_NAMES[study.operator],
        start=moment(result.values["start"], study.start)
        if study.fitted_start
        else _time(study.start),
        summary=wording.summary(result),
        headlines=estimate_rows(wording.headline_estimates(result), study.start),
        parameters=estimate_rows(result.parameters, study.start),
        derived=estimate_rows(result.derived, study.start),
        ordinary=_at_order_1(result),
        fixed=_fixed_values(result),
        correlations=_correlations(result),
        flows=_flows(result),
        events=[wording.event_sentence(result, number) for number in range(len(study.events))],
        covariates=dict(covariates(study)),
        observing={each.label: _observing(each) for each in study.observations},
        study_text=study_text(study),
        python_rates=has_python_rates(study.model),
        undrawn=max(map(len, (result.streams, result.profiles, result.rates))) > MAX_PICTURES,
    )


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fitting._reports", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "counted": counted, "time": _time}
    environment.filters["breakable"] = _breakable
    environment.globals |= {"NONE": NONE, "MAX_PICTURES": MAX_PICTURES, "zip": zip}
    return environment.get_template("report.html")


def _breakable(name: str) -> Markup:
    """A name that a narrow table may break after each dot."""
    return Markup(".<wbr>").join(name.split("."))


def _time(time: Any) -> str:
    """A time as a series or a study holds it."""
    return str(time) if isinstance(time, np.datetime64 | datetime.date) else f"{time:.10g}"


def _at_order_1(result: FitResult) -> list[tuple[EstimateRow, EstimateRow]]:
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


def _fixed_values(result: FitResult) -> dict[str, str]:
    start, fixed = result.study.start, {}
    for parameter in resolve(result.study).parameters:
        if not parameter.fitted:
            is_time = parameter.kind == "time"
            fixed[parameter.name] = (
                moment(parameter.value, start) if is_time else f"{parameter.value:.8g}"
            )
    return fixed


def _correlations(result: FitResult) -> dict[str, Any]:
    """The matrix if it is small, and otherwise its largest entries."""
    known = np.isfinite(np.diag(result.correlations))
    names = list(itertools.compress(result.parameters, known))
    matrix = np.nan_to_num(result.correlations[np.ix_(known, known)])
    pairs = [
        (names[row], names[column], matrix[row, column])
        for row, column in itertools.combinations(range(len(names)), 2)
    ]
    if pairs and len(names) <= _LARGEST_MATRIX:
        return {"names": names, "matrix": (matrix.round(2) + 0.0).tolist(), "pairs": []}
    return {"names": [], "pairs": sorted(pairs, key=lambda pair: -abs(pair[2]))[:10]}


def _flows(result: FitResult) -> Iterable[tuple[str, str, str, str]]:
    for name, flow in result.study.model.arguments["flows"].items():
        written = isinstance(flow.rate, Expression) or not callable(flow.rate)
        rate = str(flow.rate) if written else "(a Python function)"
        yield name, flow.source or NONE, flow.target or NONE, rate


def _observing(observation: Observation) -> str:
    """How a stream arises from the model, in a sentence."""
    source = f"The level of {observation.level}"
    if observation.incidence is not None:
        source = f"The integral of {observation.incidence} over each reporting interval"
    parts = [f"{observation.likelihood.replace('_', ' ').replace('poisson', 'Poisson')} noise"]
    if observation.errors == "correlated":
        parts.append("errors that persist from one report to the next")
    for noun, value, default in (
        ("reporting fraction", observation.reporting, 1),
        ("delay", observation.delay, 0),
    ):
        if isinstance(value, list | tuple | np.ndarray):
            parts.append(f"a distribution of {noun}s")
        elif value != default:
            parts.append(
                f"a fitted {noun}" if isinstance(value, Fitted) else f"a {noun} of {value}"
            )
    if observation.weekday is not False:
        parts.append("a day-of-week effect, which the curve leaves out")
    return f"{source}, with {listed(parts)}."
