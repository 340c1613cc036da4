"""A study over a design of its ranges, in one batch, and the indices of what comes out."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from fitting._base.progress import Progress
from fitting._scenarios.analysis import indices
from fitting._scenarios.analysis.courses import RTOL, summaries
from fitting._scenarios.analysis.headlines import headlines
from fitting._scenarios.analysis.indices import Correlation, Sobol
from fitting._scenarios.analysis.ranges import Ranges
from fitting._scenarios.analysis.threshold import r0_over
from fitting._scenarios.design import MAX_NUMBERS
from fitting._scenarios.run import Run
from fitting._studies.data import StudyError
from fracjax import Status, runtime

_MOST_OUTPUTS = 40
# With more of the design lost, what is left is no sample of the ranges.
_MOST_LOST = 0.1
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
    progress: Progress,
    aside: Executor,
) -> tuple[Sensitivity, list[str]]:
    """With the `headlines`, which have indices however many outputs there are."""
    (rows, saltelli), names, study = _design_rows(ranges, samples, seed), list(ranges), run.study
    if len(rows) * 3 * len(run.outputs) > MAX_NUMBERS:
        raise StudyError(
            f"analysis: {len(rows):,} solves of this model would give more than the limit of "
            f"{MAX_NUMBERS:,} numbers. Take fewer `samples`, or fewer names in `vary`."
        )
    r0 = aside.submit(runtime.with_caller_settings(r0_over), run, names, rows)

    def report(share: float) -> None:
        progress("Sampling", round(share * len(rows)), len(rows))

    report(0)
    outputs, status = summaries(run, names, rows, times, report)
    numbers = zip(run.regions, r0.result().T, strict=True)
    outputs = {f"{prefix}R0": x for prefix, x in numbers if np.isfinite(x).any()} | outputs

    def varies(name: str) -> bool:
        values = outputs[name][:samples]
        accuracy = _SIGNAL * (study.rtol or RTOL)
        return indices.varies(values[np.isfinite(values)], accuracy, _floor(outputs, name))

    first = headlines(study, f"{next(iter(run.regions))}R0" in outputs, varies)
    prcc, usable, skipped = {}, dict[bytes, list[str]](), {}
    for name in sorted(outputs, key=lambda name: name not in first)[:_MOST_OUTPUTS]:
        known, values = np.isfinite(outputs[name]), outputs[name][:samples]
        own, whole = known[:samples], known[saltelli].all(axis=0)
        if own.mean() < 0.5 or own.sum() < len(names) + 4:
            skipped[name] = f"only {own.sum():,} of {samples:,} samples have a value"
        elif not varies(name):
            skipped[name] = "it is the same in every sample, to the solver's accuracy"
        else:
            correlations = indices.partial_rank_correlations(rows[:samples][own], values[own])
            prcc[name] = dict(zip(names, correlations, strict=True))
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
    found = Sensitivity(
        dict(zip(names, rows[:samples].T, strict=True)),
        {name: values[:samples] for name, values in outputs.items()},
        tuple(Status(code).name.lower() for code in status[:samples].tolist()),
        prcc,
        sobol,
        len(rows),
        failures,
        skipped,
    )
    return found, first
