"""The files that `analyze` writes."""

import functools
import json
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from fitting._base.files import csv_text
from fitting._base.words import NONE, counted, listed, moment, number
from fitting._formats.codec import encode
from fitting._inference.search.switches import changes_with_time
from fitting._reports import analysis_plots as plots
from fitting._reports import diagram, wording
from fitting._reports.equations import equations_figure, equations_latex
from fitting._reports.figures import DPI, drawn
from fitting._reports.latex import Table
from fitting._reports.page import template
from fitting._reports.plot_style import styled
from fitting._reports.printing import Files, Picture, picture_files, table_files
from fitting._scenarios.analysis.analyze import Analysis
from fitting._scenarios.analysis.threshold import Equilibrium
from fitting._studies.failures import advice
from fitting._studies.resolution import resolve
from fracjax import Status

_MOST_STATES_DRAWN = 12


def analysis_files(found: Analysis, formats: Collection[str]) -> Files:
    study, notes = found.study, dict(found.notes)
    pictures, tables = _pictures(found, formats, notes), analysis_tables(found)
    latex, plan = equations_latex(study), resolve(study).plan
    frozen = f", for {next(iter(study.regions))}" if study.regions else ""
    frozen += ", with the rates of the start and no event" * bool(
        changes_with_time(plan, 0) or study.events
    )
    page = template("analysis.html").render(
        found=found,
        study=study,
        title=study.title or f"An analysis of {wording.own_name(study) or 'a model'}",
        model_name=wording.own_name(study),
        operator=wording.OPERATOR_NAMES[study.operator],
        dwells=bool(study.model.dwells),
        growth=growth_sentence(found),
        notes=notes,
        pictures=pictures,
        tables=tables,
        latex=latex,
        frozen=frozen,
        events=[wording.event_sentence(study, found.values, k) for k in range(len(study.events))],
        stability=[_stability(each) for each in found.equilibria],
        sampled=_sampled(found),
        warnings=list(cautions(found)),
    )
    return {
        "analysis.html": page,
        "analysis.json": json.dumps(_document(found), indent=1, allow_nan=False) + "\n",
        "samples.csv": _samples(found),
        "equations.tex": latex,
        **picture_files(each for kind in pictures.values() for each in kind),
        **table_files(tables, formats),
    }


def _pictures(
    found: Analysis, formats: Collection[str], notes: dict[str, str]
) -> dict[str, list[Picture]]:
    model, sensitivity = found.study.model, found.sensitivity
    pictures: dict[str, list[Picture]] = {"diagram": [], "r0": []}
    small = (
        len(model.compartments) <= diagram.MOST_COMPARTMENTS
        and len(model.expressions) <= diagram.MOST_FLOWS
    )
    with styled():
        if model.compartmental and small:
            pictures["diagram"] = [
                Picture.of(
                    "The flow diagram", "diagram", diagram.diagram_figure(model), formats, DPI
                )
            ]
        else:
            cause = (
                "is too large to draw" if model.compartmental else "has equations in place of flows"
            )
            notes["diagram"] = f"There is no flow diagram, since the model {cause}."
        figures = [equations_figure(found.study)] if small else []
        pictures["equations"] = [
            Picture.of("The equations", "equations", x, formats, DPI) for x in figures
        ]
    states = list(next(iter(found.curves.values()), {}))
    if len(states) > _MOST_STATES_DRAWN:
        notes["curves"] = (
            f"The first {_MOST_STATES_DRAWN} of {len(states):,} plots. {notes.get('curves', '')}"
        )
    pictures["curves"] = drawn(
        "orders",
        lambda x, ax: plots.draw_orders(ax, found, x),
        states[:_MOST_STATES_DRAWN],
        formats,
    )
    pictures["dwell"] = drawn(
        "dwell",
        lambda _, ax: plots.draw_survival(ax, found),
        ["times"] * bool(model.dwells),
        formats,
    )
    if found.indices:
        pictures["r0"] += drawn(
            "r0", lambda _, ax: plots.draw_indices(ax, found.indices), ["indices"], formats
        )
    if found.contour is not None and np.isfinite(found.contour.values).any():
        pictures["r0"] += drawn(
            "r0", lambda _, ax: plots.draw_contour(ax, found), ["contour"], formats
        )
    kinds: Any = (
        (("prcc", plots.draw_correlations), ("sobol", plots.draw_sobol)) if sensitivity else ()
    )
    for kind, draw in kinds:
        indices = getattr(sensitivity, kind)
        plot = functools.partial(_draw_output, draw, indices)
        for picture in drawn(
            kind, plot, [name for name in found.headlines if name in indices], formats
        ):
            pictures.setdefault(picture.name, []).append(picture)
    return pictures


def _draw_output(draw: Any, indices: Any, name: str, ax: Any) -> None:
    draw(ax, indices[name], name)


def _with_interval(estimate: float, interval: tuple[float, float]) -> str:
    low, middle, high = (f"{round(x, 2) + 0.0:.2f}" for x in (interval[0], estimate, interval[1]))
    return f"{middle} ({low} to {high})"


def analysis_tables(found: Analysis) -> dict[str, Table]:
    """By the name of each one's file."""
    study, sensitivity = found.study, found.sensitivity
    resolved = resolve(study)
    times = {each.name for each in resolved.parameters if each.kind == "time"}
    noise = {resolved.parameters[place].name for place in resolved.plan.of_noise}

    def shown(name: str, value: float) -> str:
        return moment(value, study.start) if name in times else number(value)

    at_rest = [
        [
            state,
            *(
                "∞" if np.isinf(x.state[state]) else number(x.state[state], 6)
                for x in found.equilibria
            ),
        ]
        for state in (study.model.states if found.equilibria else ())
    ]
    tables = {
        "values": Table(
            ["", "value"], [[k, shown(k, x)] for k, x in found.values.items() if k not in noise]
        ),
        "indices": Table(
            ["", "index of R0"], [[k, f"{round(x, 4) + 0.0:.4f}"] for k, x in found.indices.items()]
        ),
        "equilibria": Table(["", *(each.kind for each in found.equilibria)], at_rest),
        "ranges": Table(
            ["", "from", "to"],
            [[k, *(shown(k, x) for x in ends)] for k, ends in found.ranges.items()],
        ),
    }
    for place, output in enumerate(found.headlines if sensitivity else (), 1):
        assert sensitivity is not None
        sobol, rows = sensitivity.sobol.get(output), []
        for name, correlation in sensitivity.prcc.get(output, {}).items():
            shares = (
                [_with_interval(*sobol[name][:2]), _with_interval(*sobol[name][2:])]
                if sobol
                else [NONE] * 2
            )
            rows.append([name, _with_interval(*correlation), *shares])
        tables[f"sensitivity-{place}"] = Table(
            [output, "rank correlation", "Sobol, alone", "Sobol, total"], rows
        )
    return tables


def growth_sentence(found: Analysis) -> str:
    """Empty unless the model has dwell times."""
    if found.growth_rate is None or found.generation_interval is None:
        return ""
    interval = found.generation_interval
    return (
        f"The growth rate is {number(found.growth_rate)}, and the mean generation "
        f"interval is {number(interval) if np.isfinite(interval) else 'infinite'}."
    )


def _stability(each: Equilibrium) -> str:
    """A sentence on one equilibrium."""
    verdicts = {
        "stable": "is locally stable",
        "unstable": "is unstable",
        "undecided": "has an eigenvalue on the boundary, so its stability is not decided",
    }
    first = f"The {each.kind} equilibrium {verdicts.get(each.stability, 'has no verdict')}."
    first += "" if each.stability in verdicts else f" {each.stability}"
    if (critical := each.critical_order) is None:
        return first
    if critical < 1e-6:
        return f"{first} It is unstable at every Caputo order."
    orders = (
        "every Caputo order below 2"
        if critical > 2 - 1e-6
        else f"Caputo orders below {critical:.4g}"
    )
    if each.stability in ("stable", "unstable"):
        return f"{first} With one order for all states, it is stable at {orders}."
    return f"{first} No disturbance grows exponentially at {orders}."


def _sampled(found: Analysis) -> str:
    if found.sensitivity is None:
        return ""
    first, last = (moment(time, found.study.start) for time in found.times[[0, -1]])
    memory = ", under the memory of the states" * (not found.study.model.dwells)
    return (
        f"{counted(len(found.sensitivity.status), 'sample')}, uniform over these ranges, and "
        f"{counted(found.sensitivity.solves, 'solve')} in all. Each runs "
        f"from {first} to {last}."
        + f" The final size counts new infections by then{memory}."
        * any(x.endswith("final_size") for x in found.headlines)
    )


def cautions(found: Analysis) -> Iterator[str]:
    if (sensitivity := found.sensitivity) is None:
        return
    for cause, members in sensitivity.failures.items():
        example = listed([f"{name} = {value:.4g}" for name, value in members[0].items()])
        yield (
            f"{len(members):,} of {sensitivity.solves:,} solves failed ({cause}), such as that at "
            f"{example}. They are left out of the indices, and listed in analysis.json. "
            f"{advice(Status[cause.upper()])}"
        )
    for name in (name for name in found.headlines if name.endswith(".peak_time")):
        if (share := np.mean(sensitivity.outputs[name] == found.times[-1])) > 0.02:
            yield (
                f"In {share:.0%} of the samples {name.removesuffix('.peak_time')} is highest at "
                "the last time, so its peak is yet to come. Give a later `until` under [simulate]."
            )


def _document(found: Analysis) -> dict[str, Any]:
    def named(table: Any) -> dict[str, Any]:
        return {output: {k: x._asdict() for k, x in own.items()} for output, own in table.items()}

    own = found.sensitivity
    document = {
        "R0": found.R0,
        "growth_rate": found.growth_rate,
        "generation_interval": found.generation_interval,
        "indices": found.indices,
        "equilibria": [each._asdict() for each in found.equilibria],
        "values": found.values,
        "ranges": found.ranges,
        "notes": found.notes,
        "solves": own.solves if own else 0,
        "failed": sum(map(len, own.failures.values())) if own else 0,
        "prcc": named(own.prcc) if own else {},
        "sobol": named(own.sobol) if own else {},
        "skipped": own.skipped if own else {},
        "failures": own.failures if own else {},
    }
    return encode(document)


def _samples(found: Analysis) -> str | None:
    if (own := found.sensitivity) is None:
        return None
    columns = [*own.inputs.values(), own.status, *own.outputs.values()]
    return csv_text([*own.inputs, "status", *own.outputs], zip(*columns, strict=True))
