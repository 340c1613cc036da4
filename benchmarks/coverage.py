"""How often 95% intervals hold the truth, and how often memory is claimed where there is none.

Outbreaks are simulated from the SIR model, with negative binomial noise on the daily incidence, and
fitted with the order free up to 1. Each is saved as it ends, so a run resumes where it stopped;
delete out/coverage-*.jsonl to begin again.
"""

import json
from typing import Any

import numpy as np
from scipy.stats import binomtest

import fitting
import fracjax
from benchmarks._script import Run, run_script, table, verdict
from fitting import Fitted

OUTBREAKS = 200
DAYS = np.arange(1.0, 61.0)
POPULATION, SEEDS = 100_000, 20
TRUTH = {"beta": 0.6, "gamma": 0.25, "cases.overdispersion": 0.05}
_COVERAGE_GOAL, _MOST_CLAIMS = (0.91, 0.99), 0.08


def _outbreak(t: Any, y: Any, _: None) -> Any:
    susceptible, infectious, _total = y
    infection = TRUTH["beta"] * susceptible * infectious / POPULATION
    return [-infection, infection - TRUTH["gamma"] * infectious, infection]


def expected_cases(order: float) -> np.ndarray:
    """The true daily incidence, from an equation that is written out apart from any study."""
    operator = fracjax.Caputo([order, order, 1.0])
    solution = fracjax.solve(_outbreak, [POPULATION - SEEDS, SEEDS, 0], DAYS, operator, rtol=1e-10)
    return np.diff(solution.ys[:, 2], prepend=0.0)


def fit_outbreak(expected: np.ndarray, order: float, number: int) -> dict[str, Any]:
    size = 1 / TRUTH["cases.overdispersion"]
    generator = np.random.default_rng([round(100 * order), number])
    counts = generator.negative_binomial(size, size / (size + expected))
    data = fitting.CaseSeries("cases", DAYS, counts, interval=1.0)
    study = fitting.Study(
        fracjax.models.sir,
        {"N": POPULATION, "beta": Fitted(0.4), "gamma": Fitted(0.15), "order": Fitted(0.9, 0.3, 1)},
        {"S": POPULATION - SEEDS, "I": SEEDS},
        (fitting.Observation(data, incidence="infection", likelihood="negative_binomial"),),
    )
    result = fitting.fit(study, progress=False, starts=1, draws=0)
    assert result.memory_test is not None
    return {
        "converged": result.converged and result.memory_test.fit.converged,
        "memory": result.memory_test.memory,
        "estimates": {name: found.estimate for name, found in result.parameters.items()},
        "intervals": {name: found.interval for name, found in result.parameters.items()},
    }


def outbreaks(order: float, run: Run) -> list[dict[str, Any]]:
    expected = expected_cases(order)
    if run.quick:
        return [fit_outbreak(expected, order, number) for number in range(2)]
    path = run.out / f"coverage-{order:g}.jsonl"
    saved = path.read_text() if path.exists() else ""
    # An interrupted run can leave half a line.
    lines = saved.split("\n")[:-1]
    path.write_text("".join(f"{line}\n" for line in lines))
    for number in range(len(lines), OUTBREAKS):
        lines.append(json.dumps(fit_outbreak(expected, order, number)))
        with path.open("a") as file:
            file.write(f"{lines[-1]}\n")
    return [json.loads(line) for line in lines]


def _share(hits: int, count: int) -> str:
    low, high = binomtest(hits, count).proportion_ci(method="wilson")
    return f"{hits / count:.1%} ({low:.1%} to {high:.1%})"


def _summary(fits: list[dict[str, Any]], order: float, judged: tuple[str, ...]) -> str:
    rows = []
    for name, truth in (TRUTH | {"order": order}).items():
        # A fit without an interval counts as a miss.
        intervals = [fit["intervals"][name] for fit in fits]
        hits = sum(ends is not None and ends[0] <= truth <= ends[1] for ends in intervals)
        met = _COVERAGE_GOAL[0] <= hits / len(fits) <= _COVERAGE_GOAL[1]
        median = np.median([fit["estimates"][name] for fit in fits])
        goal = f"91% to 99%: {verdict(met)}" if name in judged else ""
        rows.append([name, truth, f"{median:.4g}", _share(hits, len(fits)), goal])
    header = ["Parameter", "Truth", "Median estimate", "Coverage (95% limits)", "Target"]
    return (
        f"{len(fits)} outbreaks at order {order:g}; {sum(fit['converged'] for fit in fits)} "
        f"converged.\n\n{table(header, rows)}\n\n"
        f"Memory is claimed in {_share(sum(fit['memory'] for fit in fits), len(fits))}."
    )


def fractional(run: Run) -> str:
    return _summary(outbreaks(0.85, run), 0.85, ("beta", "order"))


def ordinary(run: Run) -> str:
    fits = outbreaks(1.0, run)
    met = np.mean([fit["memory"] for fit in fits]) <= _MOST_CLAIMS
    return f"{_summary(fits, 1.0, ())} Target, at most 8%: {verdict(met)}."


if __name__ == "__main__":
    run_script("coverage", __doc__, {"fractional": fractional, "ordinary": ordinary})
