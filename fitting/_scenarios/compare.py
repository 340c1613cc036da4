"""Models fitted to the same data, ranked beside rivals that have no memory."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from fitting._base.errors import InputError
from fitting._base.progress import Progress, shown
from fitting._inference.cautions import about_estimates
from fitting._inference.fit import fit, restarted
from fitting._inference.order_one import is_ordinary
from fitting._inference.result import MemoryTest
from fitting._inference.search.descent import AGREEMENT
from fitting._scenarios import rivals
from fitting._scenarios.backtest import MODEL, NAIVE
from fitting._scenarios.backtest import backtest as run_backtest
from fitting._scenarios.ranking import OPERATOR, Candidate, Comparison, aic_of, memory_kind, ranking
from fitting._scenarios.recovery import RECOVERIES, can_recover
from fitting._studies.checks import as_list, as_number, check_choice
from fitting._studies.failures import respelled
from fitting._studies.resolution import refuse_effects, resolve
from fitting._studies.study import Study, with_options
from fitting.cases._intervals import lengths_of
from fracjax import SolveError, runtime
from fracjax.models import quoted

RIVALS: dict[str, Callable[[Study], Study]] = {
    "order 1": rivals.at_order_1,
    "order 1, one change": rivals.with_one_change,
    "order 1, drifting rate": rivals.with_drift,
}
# Each compilation holds about half a gigabyte.
_MOST_AT_ONCE = 4


@runtime.preferring_cpu()
def compare(
    studies: Study | Mapping[str, Study] | Sequence[Study],
    *,
    operators: Sequence[str] | None = None,
    backtest: float | None = None,
    progress: bool | Progress | None = None,
) -> Comparison:
    """Fit one study under several operators, or several studies of the same data, and rank them.

    Three rivals without memory are always added, from the first study: order 1, the same with one
    fitted change in transmission, and the same with a smoothly drifting rate. The verdict on
    memory is the one that `fit` gives.

    Args:
        studies: One, or several; by name, or else named by their titles.
        operators: Those under which to fit the first study, besides its own. They may also be
            `gamma_recovery` and `mittag_leffler_recovery`, which are dwell times. By default, for
            one study, those two, Caputo's, Atangana and Baleanu's, and Caputo and Fabrizio's.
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

        def over(stage: str, function: Callable[[Any], Candidate], items: list) -> list[Candidate]:
            done: list[Candidate] = []
            report(stage, 0, len(items))
            for each in pool.map(runtime.with_caller_settings(function), items):
                done.append(each)
                report(stage, len(done), len(items))
            return done

        try:
            found = over("Fitting models", _fitted, entries)
            # A rival left in a poor valley would let memory win.
            if (leader := min(found, key=aic_of)).memory:
                found = over("Checking rivals", functools.partial(_after_leader, leader), found)
            plain = next(each for each in found if each.name == "order 1")
            found = over("Checking models", functools.partial(_after_order_1, plain), found)
            found = over("Scoring models", functools.partial(_scored, backtest), found)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return ranking(found, *_tested(named, found, report))


def _tested(
    named: Mapping[str, Study], found: Sequence[Candidate], progress: Progress
) -> tuple[str, MemoryTest | None]:
    """The model whose verdict on memory is given, and the test as `fit` makes it."""
    fitted = [each for each in found if each.fit and memory_kind(each.fit.study) == OPERATOR]
    if not fitted:
        return "", None
    first = next(iter(named.values()))
    own = min(fitted, key=aic_of) if is_ordinary(first, resolve(first)) else None
    name, study = (own.name, own.fit.study) if own and own.fit else (fitted[0].name, first)
    try:
        intervals = first.options.intervals
        return name, fit(study, progress=progress, compare=True, intervals=intervals).memory_test
    except (ValueError, SolveError):
        return "", None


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
        refuse_effects(study, "a comparison", "Score each study's forecasts by a backtest.")
        while str(name) in (*named, *RIVALS, *rivals.OPERATORS, *RECOVERIES):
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


def _usual(study: Study) -> list[str]:
    """The operators and the times to recovery that the study can take."""
    plain = rivals.at_order_1(study)
    return [
        *(() if plain.model.dwells else rivals.USUAL),
        *(RECOVERIES if can_recover(plain) else ()),
    ]


def _entries(
    named: dict[str, Study], operators: Any
) -> list[tuple[str, bool, Callable[[], Study]]]:
    """Each model's name, whether it has memory, and how to build it, which may fail."""
    first, alone = next(iter(named.values())), len(named) == 1
    operators = (
        (_usual(first) if alone else ()) if operators is None else as_list("operators", operators)
    )
    for operator in operators:
        check_choice("operators", operator, [*rivals.OPERATORS, *RECOVERIES])
    memory = {name: memory_kind(study) is not None for name, study in named.items()}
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


def _fitted(entry: tuple[str, bool, Callable[[], Study]]) -> Candidate:
    name, memory, make = entry
    try:
        study = with_options(make(), compare=False, profile=(), bootstrap=0, intervals="none")
        return Candidate(name, memory, fit(study, progress=False))
    except (ValueError, SolveError) as error:
        return Candidate(name, memory, None, respelled(str(error)))


def _after_leader(leader: Candidate, own: Candidate) -> Candidate:
    return _restarted(own, leader) if own.name in RIVALS else own


def _after_order_1(plain: Candidate, own: Candidate) -> Candidate:
    """A model that holds order 1 as a special case can fit no worse."""
    worse = own.fit and plain.fit and own.fit.log_likelihood < plain.fit.log_likelihood - AGREEMENT
    return _restarted(own, plain) if worse else own


def _restarted(own: Candidate, source: Candidate) -> Candidate:
    if own.fit is None or source.fit is None:
        return own
    estimates = {name: each.estimate for name, each in source.fit.parameters.items()}
    values = rivals.neutral_values(own.fit.study) | estimates
    try:
        return dataclasses.replace(own, fit=restarted(own.fit, values))
    except (ValueError, SolveError):
        # Its first fit stands, and the other models' are not lost.
        return own


def _scored(horizon: float | None, own: Candidate) -> Candidate:
    if own.fit is None:
        return own
    problem = "" if own.fit.converged else "The search did not converge, so it may fit better."
    problem = " ".join([problem, *about_estimates(own.fit.parameters)]).strip()
    score = None
    if horizon is not None:
        try:
            study = with_options(own.fit.study, intervals="auto")
            scores = run_backtest(study, horizon, progress=False).scores.values()
            with np.errstate(all="ignore"):
                score = float(
                    np.exp(np.mean([np.log(x[MODEL].wis) - np.log(x[NAIVE].wis) for x in scores]))
                )
        except InputError as error:
            problem = f"{problem} There is no backtest. {error}".strip()
    return dataclasses.replace(own, problem=problem, backtest=score)
