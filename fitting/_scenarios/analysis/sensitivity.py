"""A study over a design of its ranges, in one batch, and the indices of what comes out."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from fitting._base.progress import Progress
from fitting._inference.uncertainty.profiles import in_region
from fitting._scenarios.analysis import indices
from fitting._scenarios.analysis.indices import Correlation, Sobol
from fitting._scenarios.analysis.ranges import Ranges
from fitting._scenarios.analysis.threshold import r0_over
from fitting._scenarios.design import table_design
from fitting._scenarios.run import Run
from fitting._scenarios.sweep import SUMMARIES, sweep_over
from fitting._studies.plan import infection_of
from fracjax import Status, runtime

_MOST_OUTPUTS = 40
# With more of the design lost, what is left is no sample of the ranges.
_MOST_LOST = 0.1
_CHUNK = 65_536
# Unless the study sets its own. Indices have two digits, and a tighter one doubles the work.
_RTOL = 1e-6
# An output has indices if it varies by this many times the tolerance.
_SIGNAL = 10
# The share of a state's peak below which the solver's error no longer shrinks with the state.
_DEPTH = 1e-6


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How R0, `final_size` and each state's `I.peak`, `I.peak_time` and `I.final` vary.

    Attributes:
        inputs: The samples of each number that was varied.
        outputs: Each output at those samples; NaN where the solve failed.
        status: The name of each sample's `fracjax.Status`.
        prcc: Partial rank correlations over the samples, by output and then by input.
        sobol: Sobol indices, likewise. They take further solves.
        solves: How many there were in all.
        failures: For each cause, the inputs of every solve that failed so.
        skipped: Why an output lacks indices.
    """

    inputs: Mapping[str, np.ndarray]
    outputs: Mapping[str, np.ndarray]
    status: tuple[str, ...]
    prcc: Mapping[str, Mapping[str, Correlation]]
    sobol: Mapping[str, Mapping[str, Sobol]]
    solves: int
    failures: Mapping[str, tuple[Mapping[str, float], ...]]
    skipped: Mapping[str, str]


def _solved(
    run: Run, times: np.ndarray, columns: dict[str, np.ndarray], progress: Progress
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    study, infection = run.study, infection_of(run.study.model)
    flows = infection.flows if infection else ()
    run = Run(study, [*study.model.states, *flows], run.named_values)
    if run.plan.method in (None, "radau"):
        run.plan = run.plan._replace(rtol=study.rtol or _RTOL)
    if flows:
        # An ordinary integral of a flow under memory can pass the population. This one is in step
        # with the states: in a closed population it is the fall in susceptibles.
        ends = [study.model.flows[name] for name in flows]
        kin = tuple(study.model.states.index(str(x.source or x.target)) for x in ends)
        run.regions = {name: region._replace(kin=kin) for name, region in run.regions.items()}
    found = sweep_over(run, table_design(run, columns, {}), times, _CHUNK, None, progress)
    outputs = {}
    for region, prefix in zip(study.regions or [""], run.regions, strict=True):
        if flows:
            outputs[in_region(region, "final_size")] = sum(
                found.final[f"{prefix}{flow}.total"] for flow in flows
            )
    for name in (name for name in found.peak if not name.endswith(".total")):
        outputs |= {f"{name}.{kind}": getattr(found, kind)[name] for kind in SUMMARIES}
    return outputs, found.status  # type: ignore[return-value]


def _design_rows(ranges: Ranges, samples: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Every point, the samples first; and the rows among them that form Saltelli's design."""
    low, high = np.transpose(list(ranges.values()))
    matrices, rest = indices.design(len(ranges), samples, seed)
    places = np.arange(matrices[..., 0].size).reshape(matrices.shape[:2])
    places[1:] += len(rest)
    return low + (high - low) * np.vstack([matrices[0], rest, *matrices[1:]]), places


def _floor(outputs: Mapping[str, np.ndarray], name: str) -> float:
    state, _, kind = name.rpartition(".")
    return _DEPTH * np.nanmax(abs(outputs[f"{state}.peak"])) if kind == "final" else 0.0


def sensitivity(
    run: Run,
    times: np.ndarray,
    ranges: Ranges,
    samples: int,
    seed: int,
    first: list[str],
    progress: Progress,
) -> Sensitivity:
    """The outputs that are named `first` have indices, however many there are."""
    (rows, saltelli), names = _design_rows(ranges, samples, seed), list(ranges)
    # R0 is worked out on one core while the batch compiles on another.
    with ThreadPoolExecutor(1) as pool:
        thresholds = pool.submit(runtime.with_caller_settings(r0_over), run, names, rows)
        outputs, status = _solved(run, times, dict(zip(names, rows.T, strict=True)), progress)
    if infection_of(run.study.model):
        numbers = zip(run.study.regions or [""], thresholds.result().T, strict=True)
        outputs = {
            in_region(region, "R0"): x for region, x in numbers if np.isfinite(x).any()
        } | outputs
    accuracy = _SIGNAL * (run.study.rtol or _RTOL)
    prcc, usable, skipped = {}, dict[bytes, list[str]](), {}
    for name in sorted(outputs, key=lambda name: name not in first)[:_MOST_OUTPUTS]:
        known, values = np.isfinite(outputs[name]), outputs[name][:samples]
        own, whole = known[:samples], known[saltelli].all(axis=0)
        if own.mean() < 0.5 or own.sum() < len(names) + 4:
            skipped[name] = f"only {own.sum():,} of {samples:,} samples have a value"
        elif not indices.varies(values[own], accuracy, _floor(outputs, name)):
            skipped[name] = "it is the same in every sample, to the solver's accuracy"
        else:
            found = indices.partial_rank_correlations(rows[:samples][own], values[own])
            prcc[name] = dict(zip(names, found, strict=True))
            if whole.mean() >= 1 - _MOST_LOST:
                usable.setdefault(whole.tobytes(), []).append(name)
            else:
                skipped[name] = (
                    "too many solves failed for Sobol indices, which need the whole of the ranges"
                )
    sobol: dict[str, dict[str, Sobol]] = {}
    for kept, group in usable.items():
        stacked = np.stack([outputs[name][saltelli] for name in group])
        each = indices.sobol_indices(stacked[..., np.frombuffer(kept, bool)], seed)
        sobol |= {
            name: dict(zip(names, own, strict=True)) for name, own in zip(group, each, strict=True)
        }
    failures = {
        Status(code).name.lower(): tuple(
            dict(zip(names, row, strict=True)) for row in rows[status == code].tolist()
        )
        for code in np.unique(status[status != 0]).tolist()
    }
    return Sensitivity(
        dict(zip(names, rows[:samples].T, strict=True)),
        {name: values[:samples] for name, values in outputs.items()},
        tuple(Status(code).name.lower() for code in status[:samples].tolist()),
        prcc,
        sobol,
        len(rows),
        failures,
        skipped,
    )
