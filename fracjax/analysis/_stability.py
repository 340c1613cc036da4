"""Local stability of an equilibrium under Caputo derivatives."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from fracjax._operators.composite import TimeScaled
from fracjax._operators.symbols import Caputo, Operator
from fracjax.analysis._rates import (
    AnalysisError,
    checked_parameters,
    checked_state,
    checked_time,
    conservation_laws,
    host_linearised,
    stoichiometry,
)
from fracjax.analysis._structure import tallies
from fracjax.models._model import Args, Model

_ZERO = 1e-12
_ON_THE_EDGE = 1e-8
_MAX_STEPS = 20_000


class Stability(NamedTuple):
    """How an equilibrium answers a small disturbance.

    Attributes:
        verdict: "stable" (asymptotically), "unstable", or "undecided" when a root lies on the
            boundary, as in a line of equilibria, so that the linearisation cannot tell.
        eigenvalues: Those of the Jacobian, without conserved totals and states that only count.
        critical_order: (2/π) min |arg λ| over the non-zero eigenvalues. A common order above
            it is unstable.
    """

    verdict: str
    eigenvalues: np.ndarray
    critical_order: float


def stability(
    model: Model, y: Any, operator: Operator, args: Args = None, *, t: Any = 0.0
) -> Stability:
    """The local stability of the equilibrium `y`, with the rates frozen at time `t`.

    With one order a, it is stable if every eigenvalue has |arg λ| > aπ/2 (Matignon, 1996). With
    unequal orders, the roots of det(diag(s^a) − J) in the right half-plane are counted by the
    argument principle. Operators other than `Caputo`, time-scaled or not, are refused.
    """
    args, t = checked_parameters(model, args), checked_time(t)
    if model.lags:
        raise AnalysisError("The Jacobian does not decide stability under a lag.")
    if model.dwells:
        raise AnalysisError(
            "The Jacobian does not decide stability with dwell times, since a narrow one can make "
            "an endemic equilibrium oscillate. An infection still invades only if R0 is above 1."
        )
    kept = ~tallies(model)
    if not kept.any():
        raise AnalysisError(f"{model.name}: no rate depends on the state.")
    y = np.where(kept, checked_state(model, y, "y"), 0)
    orders, speeds = (values[kept] for values in _orders_and_speeds(operator, len(y)))
    jacobian = speeds[:, None] * _jacobian(model, t, y, args, kept)
    laws = conservation_laws(model, t, args, kept, abs(y).sum() or 1.0) / speeds
    free = scipy.linalg.null_space(laws) if len(laws) else np.eye(len(orders))
    eigenvalues, angles = _spectrum(free.T @ jacobian @ free)
    if np.ptp(orders) == 0:
        verdicts = {_by_angles(angles, orders[0])}
    else:
        count, labels = scipy.sparse.csgraph.connected_components(
            jacobian != 0, connection="strong"
        )
        blocks = [labels == label for label in range(count)]
        verdicts = {_of_block(jacobian[np.ix_(block, block)], orders[block]) for block in blocks}
    verdict = next(v for v in ("unstable", "undecided", "stable") if v in verdicts)
    return Stability(verdict, eigenvalues, float(np.nanmin([2.0, *angles])))


def _orders_and_speeds(operator: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The orders a and factors c with which the equations read D^a y = c f."""
    if type(operator) is TimeScaled:
        orders, speeds = _orders_and_speeds(operator.operator, size)
        return orders, speeds * np.asarray(operator.time_scale) ** (1 - orders)
    if not isinstance(operator, Operator):
        raise TypeError(f"`operator` must be an operator such as Caputo(0.9), got {operator!r}.")
    if type(operator) is not Caputo:
        raise AnalysisError(
            f"Stability is decided for Caputo derivatives only: the criterion |arg λ| > aπ/2 "
            f"does not hold for {type(operator).__name__}."
        )
    if np.shape(operator.order) not in ((), (1,), (size,)):
        raise ValueError(f"`operator` needs 1 or {size} orders, got {np.size(operator.order)}.")
    return np.broadcast_to(operator.order, size), np.ones(size)


def _jacobian(model: Model, t: Any, y: np.ndarray, args: Args, kept: np.ndarray) -> np.ndarray:
    # Empty states are approached from above, the side that counts at a kink.
    points = np.stack([np.where(y == 0, trace, y) for trace in (1e-100, 1e-103)])
    (rates, _), (slopes, nearer) = host_linearised(model, t, points, args)
    if not abs(slopes - nearer).max() <= 1e-8 * abs(slopes).max():
        raise AnalysisError(f"{model.name}: a rate has no finite slope at `y`.")
    matrix = stoichiometry(model)
    allowed = abs(matrix) @ (1e-4 * abs(rates) + 1e-11 * abs(slopes).sum(axis=1) * abs(y).max())
    if (moving := kept & ~(abs(matrix @ rates) <= allowed + 1e-90)).any():
        index = moving.argmax()
        raise AnalysisError(
            f"{model.name}: `y` is not an equilibrium; the right-hand side of "
            f"{model.states[index]} is {(matrix @ rates)[index]:.3g} there."
        )
    # A slope that is only the trace of an empty state is zero.
    slopes = np.where(abs(slopes) < 1e-60, 0, slopes)
    net, gross = matrix @ slopes, abs(matrix) @ abs(slopes)
    return np.where(abs(net) <= _ZERO * gross, 0, net)[np.ix_(kept, kept)]


def _spectrum(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and their angles in right angles: NaN for one that is zero."""
    eigenvalues = np.sort_complex(np.linalg.eigvals(jacobian))[::-1]
    zero = abs(eigenvalues) <= _ZERO * abs(jacobian.diagonal()).max(initial=0)
    return eigenvalues, np.where(zero, np.nan, abs(np.angle(eigenvalues)) / (np.pi / 2))


def _by_angles(angles: np.ndarray, order: float) -> str:
    if (angles < order - _ON_THE_EDGE).any():
        return "unstable"
    return "stable" if (angles > order + _ON_THE_EDGE).all() else "undecided"


def _of_block(jacobian: np.ndarray, orders: np.ndarray) -> str:
    angles = _spectrum(jacobian)[1]
    if np.ptp(orders) == 0:
        return _by_angles(angles, orders[0])
    roots = None if np.isnan(angles).any() else _roots_on_the_right(jacobian, orders)
    return "undecided" if roots is None else "unstable" if roots else "stable"


def _roots_on_the_right(jacobian: np.ndarray, orders: np.ndarray) -> int | None:
    """Follow the phase of det M, M = diag((iω)^a) − J, from ω = 0 to ∞; None if it meets a root.

    Each entry of the diagonal moves along a ray. So while a step Δ keeps the spectral radius of
    |M⁻¹| |Δ| below 1, no eigenvalue of I + M⁻¹Δ can circle 0, and no turn of the phase is missed.
    """

    def is_small(matrix: np.ndarray) -> bool:
        return np.isfinite(matrix).all() and abs(np.linalg.eigvals(abs(matrix))).max() < 0.5

    def turn(matrix: np.ndarray) -> float:
        return np.angle(1 + np.linalg.eigvals(matrix)).sum()

    def diagonal(log_frequency: float) -> np.ndarray:
        return np.exp(orders * (log_frequency + 0.5j * np.pi))

    inverse, position, stride = np.linalg.inv(-jacobian), 0.0, 1.0
    while not is_small(inverse * diagonal(position)):
        position = 2 * position - 1
    phase = turn(inverse * diagonal(position))
    for _ in range(_MAX_STEPS):
        here = diagonal(position)
        with np.errstate(all="ignore"):
            if is_small(tail := -jacobian / here[:, None]):
                return round(orders.sum() / 2 - (phase - turn(tail)) / np.pi)
            step = np.linalg.inv(np.diag(here) - jacobian) * (diagonal(position + stride) - here)
        if is_small(step):
            phase, position, stride = phase + turn(step), position + stride, 1.5 * stride
        elif (stride := stride / 2) < _ON_THE_EDGE:
            break
    return None
