"""`report.html`: one file, with no script and nothing to fetch."""

import datetime
import functools
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from markupsafe import Markup

from fitting._base.words import NONE, counted, listed, moment, number
from fitting._formats.study_text import has_python_rates, study_text
from fitting._inference.order_one import is_ordinary
from fitting._inference.result import FitResult
from fitting._reports import summaries, wording
from fitting._reports.figures import MAX_PICTURES
from fitting._reports.methods import methods_paragraph
from fitting._reports.printing import Picture
from fitting._reports.wording import estimate_rows
from fitting._studies.covariates import covariates
from fitting._studies.data import Covariate, Delay, Fitted, Observation, Piecewise, Spline, Walk
from fitting._studies.resolution import resolve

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
    study, resolved = result.study, resolve(result.study)
    return template("report.html").render(
        result=result,
        study=study,
        pictures=pictures,
        forecast=forecast,
        backtest=backtest,
        title=study.title or f"A fit of {wording.own_name(study) or 'a model'}",
        model_name=wording.own_name(study),
        operator=wording.OPERATOR_NAMES[study.operator],
        start=moment(result.values["start"], study.start)
        if study.fitted_start
        else _time(study.start),
        summary=wording.summary(result),
        headlines=estimate_rows(wording.headline_estimates(result), study.start),
        parameters=estimate_rows(result.parameters, study.start),
        derived=estimate_rows(result.derived, study.start),
        mixed=wording.is_mixed(result),
        estimate_name=wording.estimate_name(result),
        has_effects=wording.has_effects(result),
        has_walk=resolved.has_walk,
        noise_name=wording.noise_name(result),
        with_noise=summaries.with_noise(result),
        reporting_errors=summaries.reporting_errors(result),
        rivals=summaries.rivals(result.memory_test),
        methods=methods_paragraph(result, forecast is not None),
        has_memory=not is_ordinary(study, resolved),
        ordinary=summaries.beside_order_1(result),
        fixed=summaries.fixed_values(result),
        correlations=_correlations(result),
        starts=summaries.starts(result),
        flows=summaries.flows(study),
        events=[
            wording.event_sentence(study, result.values, number)
            for number in range(len(study.events))
        ],
        covariates=dict(covariates(study)),
        observing={each.label: _observing(each) for each in study.observations},
        study_text=study_text(study),
        python_rates=has_python_rates(study.model),
        undrawn=max(map(len, (result.streams, result.profiles, result.rates))) > MAX_PICTURES,
    )


@functools.cache
def template(name: str) -> jinja2.Template:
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
    return environment.get_template(name)


def _breakable(name: str) -> Markup:
    """A name that a narrow table may break after each dot."""
    return Markup(".<wbr>").join(name.split("."))


def _time(time: Any) -> str:
    """A time as a series or a study holds it."""
    return str(time) if isinstance(time, np.datetime64 | datetime.date) else f"{time:.10g}"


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
        elif isinstance(value, Delay):
            parts.append(f"{wording.DISTRIBUTION_NAMES[value.distribution]} {noun}s")
        elif isinstance(value, Piecewise | Spline | Covariate | Walk):
            parts.append(f"a {noun} that changes with time")
        elif value != default:
            parts.append(
                f"a fitted {noun}" if isinstance(value, Fitted) else f"a {noun} of {value}"
            )
    if observation.weekday is not False:
        parts.append("a day-of-week effect, which the curve leaves out")
    if shares := [f"{share:.0%}" for share in observation.complete[::-1]]:
        parts.append(f"its last {counted(len(shares), 'value')} {listed(shares)} complete")
    return f"{source}, with {listed(parts)}."
