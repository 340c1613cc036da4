"""Whole fits of many regions and of many age groups, each beside one of about a tenth of the size.

The data are simulated, with 60 daily counts in each region or group. Options are the defaults, and
each fit runs in a new process with no cache. The work grows with the size, since that many series
are solved; it should not grow with its square.
"""

import dataclasses
import time
from typing import Any

import numpy as np

from benchmarks._measure import in_fresh_process, peak_memory
from benchmarks._script import Run, duration, figure, megabytes, run_script, table

_DAYS, _OVERDISPERSION = np.arange(1.0, 61.0), 0.02


def _observed(name: str, means: np.ndarray, generator: np.random.Generator, **more: Any) -> Any:
    import fitting

    counts = generator.poisson(
        means * generator.gamma(1 / _OVERDISPERSION, _OVERDISPERSION, means.shape)
    )
    data = fitting.read_cases({"day": _DAYS, name: counts}, column=name)
    return fitting.Observation(data, likelihood="negative_binomial", **more)


def regional_study(count: int, reporting: Any = 1.0) -> tuple[Any, np.ndarray]:
    """SIR with one rate of recovery, and each region's true transmission rate."""
    import fitting
    from fracjax.models import sir

    generator, names = np.random.default_rng(0), [f"r{k}" for k in range(count)]
    initial, streams = {"S": "N - 20", "I": 20, "R": 0}, []
    betas = generator.lognormal(np.log(0.45), 0.12, count)
    for name, beta, share in zip(names, betas, np.broadcast_to(reporting, count), strict=True):
        truth = fitting.Study(sir, {"N": 5e4, "beta": beta, "gamma": 0.2}, initial)
        total = fitting.simulate(truth, times=[0, *_DAYS], outputs=["infection"])
        means = np.diff(total.trajectories["infection.total"])
        stream = {"incidence": "infection", "region": name, "reporting": float(share)}
        streams.append(_observed("cases", share * means, generator, **stream))
    free = {"N": 5e4, "beta": fitting.Fitted(0.3), "gamma": fitting.Fitted(0.15)}
    regions = dict.fromkeys(names, fitting.Region())
    return fitting.Study(
        sir, free, initial, tuple(streams), regions=regions, local=("beta",)
    ), betas


_AGES = """format = 1
[strata.age]
groups = {groups}
mixing.contacts = {contacts}
[flows]
infection = {{ from = "S", to = "I", rate = "beta * S * contacts(I / N)" }}
recovery = {{ from = "I", to = "R", rate = "gamma * I" }}
[initial]
S = "N - 10"
I = 10
R = 0
[parameters]
N = 20000
gamma = {gamma}
beta = [{betas}]
"""


def _ages(count: int) -> Any:
    """SIR in groups that all mix, with a susceptibility for each."""
    import tempfile
    from pathlib import Path

    import fitting

    generator, age = np.random.default_rng(0), np.linspace(0, 1, count)
    groups, contacts = [f"g{k}" for k in range(count)], 0.2 + np.exp(-8 * abs(age[:, None] - age))
    shared = {"groups": groups, "contacts": (contacts / contacts.sum(axis=1)[:, None]).tolist()}

    def study(gamma: str, betas: list[str]) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "study.toml")
            path.write_text(_AGES.format(gamma=gamma, betas=", ".join(betas), **shared))
            return fitting.load_study(path)

    truth = study("0.2", [str(beta) for beta in 0.55 - 0.2 * age])
    totals = fitting.simulate(truth, times=[0, *_DAYS], outputs=["infection"]).trajectories
    streams = [
        _observed(
            name,
            np.diff(totals[f"infection_{name}.total"]),
            generator,
            incidence=f"infection_{name}",
        )
        for name in groups
    ]
    free = study("{ start = 0.15 }", ["{ start = 0.3 }"] * count)
    return dataclasses.replace(free, observations=tuple(streams))


def cost(kind: str, count: int) -> tuple[float, float, float, int, bool]:
    """Seconds, CPU-seconds, the peak memory, the parameters, and whether the fit converged."""
    import fitting

    study = regional_study(count)[0] if kind == "regions" else _ages(count)
    begun, used = time.perf_counter(), time.process_time()
    result = fitting.fit(study, progress=False)
    seconds = time.perf_counter() - begun, time.process_time() - used
    return *seconds, peak_memory(), len(result.parameters), result.converged


def _section(kind: str, sizes: tuple[int, int]) -> Any:
    def section(run: Run) -> str:
        counts = sizes[:1] if run.quick else sizes
        costs = [cost(kind, n) if run.quick else in_fresh_process(cost, kind, n) for n in counts]
        rows = [
            [count, width, duration(seconds), duration(cpu), megabytes(memory), int(not converged)]
            for count, (seconds, cpu, memory, width, converged) in zip(counts, costs, strict=True)
        ]
        header = [kind.capitalize(), "Parameters", "Time", "CPU time", "Peak memory", "Failed"]
        time_ratio, memory_ratio = (costs[-1][k] / costs[0][k] for k in (1, 2))
        return (
            f"{table(header, rows)}\n\n{counts[-1] // counts[0]} times the size takes "
            f"{figure(time_ratio)} times the CPU time and {figure(memory_ratio)} times the memory."
        )

    return section


SECTIONS = {"regions": _section("regions", (2, 20)), "ages": _section("ages", (2, 16))}

if __name__ == "__main__":
    run_script("large_fits", __doc__, SECTIONS)
