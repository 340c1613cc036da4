"""The test for memory, and its verdict."""

import numpy as np
from scipy.special import chdtrc

from fitting._base.words import listed
from fitting._inference.noise import limits
from fitting._inference.noise.allowance import Allowance
from fitting._inference.order_one import nesting
from fitting._inference.result import FitResult, MemoryTest, Noise
from fitting._studies.resolution import ResolvedStudy

MEMORY, NO_SIGN, CANNOT_TELL = "memory", "no sign", "cannot tell"
_LEVEL = 0.05
_AIC_MARGIN = 2.0
# Data that leave an order this far from 1 open cannot be said to show no memory.
_FAR = 0.2
_CAUTION = (
    "An order away from 1 can also stand in for something that the model leaves out, such as an "
    "intervention, which fracjax compare tests."
)


def p_value(statistic: float, extra: int, bounded: bool) -> float:
    """With order 1 on a bound the null law is a mixture of χ², here of `extra` and one fewer.

    That is exact for one order (Self and Liang, 1987), and errs towards order 1 for several.
    """
    if statistic <= 0:
        return 1.0
    fewer = chdtrc(extra - 1, statistic) if extra > 1 else 0.0
    return float((chdtrc(extra, statistic) + fewer) / 2 if bounded else chdtrc(extra, statistic))


def memory_test(
    fractional: FitResult, ordinary: FitResult, resolved: ResolvedStudy, allowance: Allowance | None
) -> MemoryTest:
    """Memory is claimed only if both the study's likelihood and the second fit reject order 1."""
    difference = ordinary.aic - fractional.aic
    extra = len(fractional.parameters) - len(ordinary.parameters)
    nested = (extra > 0 and nesting(fractional.study, resolved)) or {}
    statistic = nominal = None
    if nested:
        bounded = any(nested.get(s.name) in (s.lower, s.upper) for s in resolved.parameters)
        statistic = 2 * (fractional.log_likelihood - ordinary.log_likelihood)
        # Anything less is the rounding of two searches that ended at one point.
        statistic = statistic if statistic > 1e-4 else 0.0
        nominal = p_value(statistic, extra, bounded)
    if allowance is None or not ordinary.converged:
        which = "at order 1" if fractional.converged else "of the fractional model"
        cause = f"the fit {which} did not converge"
        if fractional.converged and ordinary.converged:
            cause = "the model could not be solved near the estimate, to allow for noise"
        verdict = f"No conclusion on memory: {cause}."
        return MemoryTest(
            ordinary, difference, statistic, None, False, verdict, CANNOT_TELL, nominal
        )

    favoured = difference > _AIC_MARGIN if nominal is None else nominal < _LEVEL
    if nominal is None:
        rival = [stream.fitted for stream in ordinary.streams.values()]
        p, allowing = None, chdtrc(1, limits.deviance_of_rival(allowance, rival))
    else:
        allowing = chdtrc(extra, limits.deviance_at(allowance, nested)) if statistic else 1.0
        p = float(max(nominal, allowing))
    better = "the fractional model" if difference > 0 else "order 1"
    scoring = (
        f"{'' if p is None else _shown(p) + '; '}AIC favours {better} by {abs(difference):.1f}"
    )
    if favoured and allowing < _LEVEL:
        outcome, first, last = (
            MEMORY,
            f"The fractional model fits better than order 1 ({scoring}).",
            _CAUTION,
        )
    else:
        orders = [s.name for s in resolved.parameters if s.is_order and s.name in nested]
        furthest = _furthest_order(fractional, allowance, orders)
        outcome, first, last = _without_memory(
            scoring, favoured, p is not None, difference, furthest
        )
    allowed = _allowed_for(allowance.described(), fractional.study.model.compartmental)
    verdict = f"{first} {allowed} {last}"
    return MemoryTest(
        ordinary, difference, statistic, p, outcome == MEMORY, verdict, outcome, nominal
    )


def _furthest_order(result: FitResult, allowance: Allowance, orders: list[str]) -> float | None:
    """The order furthest from 1 that the data leave open; None if none is fitted."""
    ends = {name: result.parameters[name].interval for name in orders}
    if result.study.options.intervals != "auto" or None in ends.values():
        ends = {
            name: (low, high) for name, (low, high) in limits.intervals(allowance, orders).items()
        }
    return max(
        (end for pair in ends.values() for end in pair or ()),
        key=lambda x: abs(x - 1),
        default=None,
    )


def _without_memory(
    scoring: str, favoured: bool, tested: bool, difference: float, furthest: float | None
) -> tuple[str, str, str]:
    """The outcome, and the first and the last sentence of its verdict."""
    if furthest is None:
        clear = difference < -_AIC_MARGIN or (not favoured and tested)
        last = "Only the study's own operator was tried."
    else:
        clear = abs(furthest - 1) < _FAR
        side = "low" if furthest < 1 else "high"
        last = (
            f"An order as {side} as {furthest:.{2 + (abs(furthest - 1) < 0.02)}f} is not ruled out."
        )
    reason = "order 1 fits the data as well"
    if favoured:
        reason = "the fractional model gains no more over order 1 than noise can give"
    if clear:
        return NO_SIGN, f"There is no sign of memory: {reason} ({scoring}).", last
    return (
        CANNOT_TELL,
        f"These data cannot tell whether there is memory: {reason} ({scoring}).",
        last,
    )


def _allowed_for(noise: Noise, compartmental: bool) -> str:
    if not compartmental:
        return "The test allowed for errors of measurement that are correlated in time."
    errors = "reporting errors that are correlated in time"
    chance = " and for the epidemic's own chance"
    if not any(noise.chance.values()):
        chance = ", but not for chance in the model's own flows"
    totals = f", and took the running total {listed(noise.totals)} by its increments"
    return f"The test allowed for {errors}{chance}{totals * bool(noise.totals)}."


def _shown(p: float) -> str:
    return (
        "p < 0.001"
        if p < 0.001
        else f"p = {np.format_float_positional(p, 2, fractional=False, trim='-')}"
    )
