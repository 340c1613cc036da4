"""Fitted models in the order of their AIC, and which of them the data cannot tell apart."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fitting._base.errors import InputError
from fitting._base.words import listed
from fitting._inference.result import FitResult
from fracjax.models import quoted

# Burnham and Anderson find clearly less support for a model from here on.
_MARGIN = 4.0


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


def ranking(candidates: Sequence[Candidate]) -> Comparison:
    found = sorted(candidates, key=aic_of)
    if (best := found[0].fit) is None:
        raise InputError(f"No model could be fitted. {found[0].problem}")
    margin = _MARGIN * _inflation(best)

    def tied(own: FitResult | None) -> bool:
        if own is None:
            return False
        return own.aic < best.aic + margin or _corrected(own) < _corrected(best) + margin

    ranked = tuple(dataclasses.replace(x, tied=tied(x.fit)) for x in found)
    return Comparison(ranked, margin, _verdict(ranked, margin))


def aic_of(candidate: Candidate) -> float:
    return candidate.fit.aic if candidate.fit else np.inf


def _corrected(result: FitResult) -> float:
    """Hurvich and Tsai's AICc, since on few data AIC flatters a model with many parameters."""
    size, count = len(result.parameters), sum(len(x.residuals) for x in result.streams.values())
    return result.aic + 2 * size * (size + 1) / max(count - size - 1, 1)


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
