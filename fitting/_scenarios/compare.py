"""Models fitted to the same data, ranked beside rivals that have no memory."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitting._base.errors import InputError
from fitting._base.progress import Progress, shown
from fitting._base.words import listed
from fitting._inference.fit import fit
from fitting._inference.order_one import is_ordinary
from fitting._inference.result import FitResult
from fitting._scenarios import rivals
from fitting._scenarios.backtest import MODEL, NAIVE
from fitting._scenarios.backtest import backtest as run_backtest
from fitting._studies.checks import as_list, as_number, check_choice
from fitting._studies.failures import respelled
from fitting._studies.resolution import resolve
from fitting._studies.study import Study, with_options
from fitting.cases._intervals import lengths_of
from fracjax import SolveError, runtime
from fracjax.models import quoted

RIVALS: dict[str, Callable[[Study], Study]] = {
    "order 1": rivals.at_order_1,
    "order 1, one change": rivals.with_one_change,
    "order 1, drifting rate": rivals.with_drift,
}
# Burnham and Anderson find clearly less support for a model from here on.
_MARGIN = 4.0
# Each compilation holds about half a gigabyte.
_MOST_AT_ONCE = 4


@dataclass(frozen=True, eq=False)
class Candidate:
    """One model of a comparison.

    Attributes:
        name: Its operator, its study's name, or what kind of rival it is.
        memory: Whether it is a model with memory, wherever its order ended.
        fit: Without intervals; None if it could not be fitted.
        problem: Why not; or why its AIC or its backtest should not be trusted.
        backtest: Its weighted interval score over the naive forecast's; lower is better.
        tied: Whether the data cannot tell it from the best.
    """

    name: str
    memory: bool
    fit: FitResult | None
    problem: str = ""
    backtest: float | None = None
    tied: bool = False


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        candidates: By AIC, the best first, and those that failed last.
        margin: The gap in AIC within which two models are not told apart. So it is in AICc.
        verdict: The outcome in plain sentences.
    """

    candidates: tuple[Candidate, ...]
    margin: float
    verdict: str


def compare(
    studies: Study | Mapping[str, Study] | Sequence[Study],
    *,
    operators: Sequence[str] | None = None,
    backtest: float | None = None,
    progress: bool | Progress | None = None,
) -> Comparison:
    """Fit one study under several operators, or several studies of the same data, and rank them.

    Three rivals without memory are always added, from the first study: order 1, the same with one
    fitted change in transmission, and the same with a smoothly drifting rate.

    Args:
        studies: One, or several; by name, or else named by their titles.
        operators: Those under which to fit the first study, besides its own. By default, for one
            study, Caputo's, Atangana and Baleanu's, and Caputo and Fabrizio's.
        backtest: Also score each model's forecast of so many last days.
        progress: As for `fit`.

    Raises:
        InputError: The studies' data differ, or no model can be fitted.
    """
    named = _named(studies)
    _check_same_data(named)
    if backtest is not None and as_number("backtest", backtest) <= 0:
        raise InputError(f"backtest: must be a positive number of days, got {backtest}.")
    entries = _entries(named, operators)
    with shown(progress) as report, ThreadPoolExecutor(min(runtime.cores(), _MOST_AT_ONCE)) as pool:
        report("Fitting models", 0, len(entries))
        found = []
        try:
            for each in pool.map(
                runtime.with_caller_settings(functools.partial(_fitted, backtest)), entries
            ):
                found.append(each)
                report("Fitting models", len(found), len(entries))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    found.sort(key=lambda each: each.fit.aic if each.fit else np.inf)
    if (best := found[0].fit) is None:
        raise InputError(f"No model could be fitted. {found[0].problem}")
    margin = _MARGIN * _inflation(best)

    def tied(own: FitResult | None) -> bool:
        if own is None:
            return False
        return own.aic < best.aic + margin or _corrected(own) < _corrected(best) + margin

    ranked = tuple(dataclasses.replace(x, tied=tied(x.fit)) for x in found)
    return Comparison(ranked, margin, _verdict(ranked, margin))


def _corrected(result: FitResult) -> float:
    """Hurvich and Tsai's AICc, since on few data AIC flatters a model with many parameters."""
    size, count = len(result.parameters), sum(len(x.residuals) for x in result.streams.values())
    return result.aic + 2 * size * (size + 1) / max(count - size - 1, 1)


def _named(studies: Any) -> dict[str, Study]:
    if isinstance(studies, Mapping):
        pairs = list(studies.items())
    else:
        given = [studies] if isinstance(studies, Study) else as_list("studies", studies)
        pairs = [(getattr(x, "title", "") or f"study {k}", x) for k, x in enumerate(given, 1)]
    named: dict[str, Study] = {}
    for name, study in pairs or [("", None)]:
        if not isinstance(study, Study) or not study.observations:
            raise InputError(f"{name or 'studies'}: must be a study with data, under [[observe]].")
        while str(name) in (*named, *RIVALS, *rivals.OPERATORS):
            name = f"{name} ({len(named) + 1})"
        named[str(name)] = study
    return named


def _check_same_data(named: Mapping[str, Study]) -> None:
    def data(study: Study) -> list[tuple[bytes, ...]]:
        series = [
            (each.data.times, each.data.values, lengths_of(each.data)[1:])
            for each in study.observations
        ]
        return sorted(tuple(part.tobytes() for part in parts) for parts in series)

    def counted(study: Study) -> list[tuple[bytes, bool]]:
        discrete = ("poisson", "negative_binomial")
        return sorted(
            (each.data.values.tobytes(), each.likelihood in discrete) for each in study.observations
        )

    (first, study), *others = named.items()
    for name, other in others:
        pair = f"{quoted(first)} and {quoted(name)}"
        if data(other) != data(study):
            raise InputError(
                f"{pair} are fitted to different data, so their likelihoods cannot be ranked. Give "
                "them the same streams, with the same times and values."
            )
        if counted(other) != counted(study):
            raise InputError(
                f"{pair} cannot be ranked: one gives a probability of counts, and the other a "
                "density. Use poisson or negative_binomial in both, or in neither."
            )


def _entries(
    named: dict[str, Study], operators: Any
) -> list[tuple[str, bool, Callable[[], Study]]]:
    """Each model's name, whether it has memory, and how to build it, which may fail."""
    first, alone = next(iter(named.values())), len(named) == 1
    operators = (
        (rivals.USUAL if alone else ()) if operators is None else as_list("operators", operators)
    )
    for operator in operators:
        check_choice("operators", operator, rivals.OPERATORS)
    memory = {name: not is_ordinary(study, resolve(study)) for name, study in named.items()}
    if alone:
        own = first.operator if resolve(first).operator_moves else "as written"
        named, memory = ({own: first} if any(memory.values()) else {}), {own: True}
    entries: list[Any] = [
        (name, memory[name], functools.partial(with_options, x)) for name, x in named.items()
    ]
    others = [operator for operator in dict.fromkeys(operators) if operator not in named]
    entries += [(name, True, functools.partial(rivals.under, first, name)) for name in others]
    return [
        (name, False, functools.partial(make, first)) for name, make in RIVALS.items()
    ] + entries


def _fitted(horizon: float | None, entry: tuple[str, bool, Callable[[], Study]]) -> Candidate:
    name, memory, make = entry
    try:
        study = with_options(make(), compare=False, profile=(), bootstrap=0, intervals="auto")
        result = fit(study, progress=False, intervals="none")
    except (ValueError, SolveError) as error:
        return Candidate(name, memory, None, respelled(str(error)))
    problem, score = (
        "" if result.converged else "The search did not converge, so it may fit better.",
        None,
    )
    if horizon is not None:
        try:
            scores = run_backtest(study, horizon, progress=False).scores.values()
            with np.errstate(all="ignore"):
                score = float(
                    np.exp(np.mean([np.log(x[MODEL].wis) - np.log(x[NAIVE].wis) for x in scores]))
                )
        except InputError as error:
            problem = f"{problem} There is no backtest. {error}".strip()
    return Candidate(name, memory, result, problem, score)


def _inflation(best: FitResult) -> float:
    """How much errors that last overstate a gap in AIC, from the best fit's residuals."""
    kept = [
        best.streams[x.label].residuals
        for x in best.study.observations
        if x.errors == "independent"
    ]
    lagged, spread = sum(own[1:] @ own[:-1] for own in kept), sum(own @ own for own in kept)
    correlation = float(np.clip(lagged / spread, 0, 0.95)) if spread else 0.0
    poisson = [
        best.streams[x.label].residuals
        for x in best.study.observations
        if x.likelihood == "poisson"
    ]
    excess = max(float(np.mean(np.concatenate(poisson) ** 2)), 1.0) if poisson else 1.0
    return excess * (1 + correlation) / (1 - correlation)


def _verdict(ranked: Sequence[Candidate], margin: float) -> str:
    best, tied = ranked[0], [each for each in ranked[1:] if each.tied]
    fits = {each.name: each.fit.aic for each in ranked if each.fit}
    sentences = [f"The lowest AIC is that of {quoted(best.name)}."]
    if tied:
        names = listed([quoted(each.name) for each in tied])
        few = any(fits[each.name] >= fits[best.name] + margin for each in tied)
        within = f"within {margin:.1f} of it{' once AIC is corrected for few data' * few}"
        sentences.append(f"These data cannot tell it from {names}, {within}.")
    others = [each for each in ranked if each.fit and each.memory != best.memory]
    unsure = [
        each
        for each in ranked
        if each.memory != best.memory and not (each.fit and each.fit.converged)
    ]
    if any(each.tied for each in others):
        sentences.append("So memory is not needed to explain them.")
    elif others:
        lead = f"by {fits[others[0].name] - fits[best.name]:.1f} or more"
        kinds = "every rival without memory" if best.memory else "every model with memory"
        sentences.append(f"It beats {kinds}{' that could be fitted' * bool(unsure)}, {lead}.")
    if failed := [quoted(each.name) for each in ranked if not (each.fit and each.fit.converged)]:
        sentences.append(f"The ranking is incomplete: {listed(failed)} failed or did not converge.")
    return " ".join(sentences)
