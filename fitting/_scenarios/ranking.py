"""Fitted models in the order of their AIC, and which of them the data cannot tell apart."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fitting._base.errors import InputError
from fitting._base.words import listed
from fitting._inference.order_one import is_ordinary
from fitting._inference.result import FitResult, MemoryTest
from fitting._scenarios.rivals import what_it_needs
from fitting._studies.resolution import resolve
from fitting._studies.study import Study
from fracjax.models import quoted

# Burnham and Anderson find clearly less support for a model from here on.
_MARGIN = 4.0
OPERATOR = "a fractional operator"
_MOST_CORRELATION = 0.9


def memory_kind(study: Study) -> str | None:
    """In words; None if it has no memory. An exponential dwell time has none."""
    if not is_ordinary(study, resolve(study)):
        return OPERATOR
    kinds = {flow.dwell.distribution for flow in study.model.flows.values() if flow.dwell}
    if "mittag_leffler" in kinds:
        return "a Mittag-Leffler dwell time"
    return "a dwell time of finite mean" if kinds - {"exponential"} else None


@dataclass(frozen=True, eq=False)
class Candidate:
    """One model of a comparison.

    Attributes:
        name: Its operator, its study's name, or what kind of rival it is.
        memory: Whether it is a model with memory, wherever its order ended.
        fit: Without intervals; None if it could not be fitted.
        problem: Why not; or why its AIC or its backtest should not be trusted.
        backtest: Its weighted interval score over the naive forecast's; lower is better.
        tied: Whether its AIC is too near the best to tell them apart.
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
        verdict: The outcome in plain sentences. What it says of memory is `memory_test`'s.
        memory_test: What `fit` gives for the first study or, if that is at order 1, for the best
            model with memory. None if there is none.
    """

    candidates: tuple[Candidate, ...]
    margin: float
    verdict: str
    memory_test: MemoryTest | None = None


def ranking(
    candidates: Sequence[Candidate], tested: str = "", test: MemoryTest | None = None
) -> Comparison:
    """`test` is the test for memory of the candidate that is named `tested`."""
    found = sorted(candidates, key=aic_of)
    if (best := found[0].fit) is None:
        raise InputError(f"No model could be fitted. {found[0].problem}")

    def tied(own: FitResult | None) -> bool:
        if own is None:
            return False
        return own.aic < best.aic + _MARGIN or _corrected(own) < _corrected(best) + _MARGIN

    ranked = tuple(dataclasses.replace(x, tied=tied(x.fit)) for x in found)
    return Comparison(ranked, _MARGIN, _verdict(ranked, tested, test), test)


def aic_of(candidate: Candidate) -> float:
    return candidate.fit.aic if candidate.fit else np.inf


def _corrected(result: FitResult) -> float:
    """Hurvich and Tsai's AICc, since on few data AIC flatters a model with many parameters."""
    size, count = len(result.parameters), sum(len(x.residuals) for x in result.streams.values())
    return result.aic + 2 * size * (size + 1) / max(count - size - 1, 1)


def _verdict(ranked: Sequence[Candidate], tested: str, test: MemoryTest | None) -> str:
    best, tied = ranked[0], [each for each in ranked[1:] if each.tied]
    fits = {each.name: each.fit.aic for each in ranked if each.fit}
    needs = what_it_needs(best.fit) if best.fit else ""
    sentences = [
        f"The lowest AIC is that of {quoted(best.name)}{', which takes ' * bool(needs)}{needs}."
    ]
    if tied:
        names = listed([quoted(each.name) for each in tied])
        few = any(fits[each.name] >= fits[best.name] + _MARGIN for each in tied)
        within = f"within {_MARGIN:g} of it{' once AIC is corrected for few data' * few}"
        sentences.append(f"AIC cannot tell it from {names}, {within}.")
    if failed := [quoted(each.name) for each in ranked if not (each.fit and each.fit.converged)]:
        sentences.append(f"The ranking is incomplete: {listed(failed)} failed or did not converge.")
    sentences += _about_kinds(ranked)
    if test is not None:
        sentences.append(
            f"AIC cannot show memory, so {quoted(tested)} was tested for it. {test.verdict}"
        )
    return " ".join(sentences)


def _inflation(result: FitResult) -> float:
    """Quasi-likelihood's ĉ: how far scattered or correlated residuals overstate evidence."""
    found = [1.0]
    for observation in result.study.observations:
        residuals = result.streams[observation.label].residuals
        if len(residuals) > 2 and (variance := np.mean(residuals**2)):
            correlation = np.mean(residuals[1:] * residuals[:-1]) / variance
            correlation *= observation.errors == "independent"
            correlation = np.clip(correlation, 0, _MOST_CORRELATION)
            found.append(max(variance, 1) * (1 + correlation) / (1 - correlation))
    return float(max(found))


def _about_kinds(ranked: Sequence[Candidate]) -> list[str]:
    """Which kind of memory fits best by QAIC, if several were tried."""
    fits = [(each, each.fit) for each in ranked if each.fit]
    inflation, scores = _inflation(fits[0][1]), dict[str | None, float]()
    for each, fit in fits:
        kind = memory_kind(fit.study) if each.memory else None
        score = 2 * len(fit.parameters) - 2 * fit.log_likelihood / inflation
        scores[kind] = min(score, scores.get(kind, np.inf))
    without = scores.pop(None, np.inf)
    kinds = sorted(map(str, scores), key=scores.__getitem__)
    if len(kinds) < 2:
        return []
    best, *tied = (kind for kind in kinds if scores[kind] < scores[kinds[0]] + _MARGIN)
    if tied:
        return [f"As to the kind of memory, the data cannot tell {best} from {' or '.join(tied)}."]
    gap = scores[kinds[1]] - scores[best]
    caveat = " A model without it does as well." * bool(without < scores[best] + _MARGIN)
    return [f"Of the kinds of memory, the data prefer {best}, by {gap:.1f} in QAIC.{caveat}"]
