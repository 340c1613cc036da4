"""Equilibria at which infection persists."""

from typing import Any

import numpy as np

from fracjax.analysis._rates import (
    AnalysisError,
    checked_parameters,
    checked_start,
    checked_time,
    conservation_laws,
    host_linearised,
    stoichiometry,
)
from fracjax.analysis._structure import infected_mask, tallies
from fracjax.models._model import Args, Model

_STARTS = 192
_STEPS = 100
_MOST_ISOLATED = 32
_NEGLIGIBLE = 1e-13


def endemic_equilibria(
    model: Model, args: Args = None, *, y0: Any = None, t: Any = 0.0
) -> np.ndarray:
    """The non-negative equilibria with infection, one per row, the most infected first.

    Rates are frozen at time `t`, and conserved totals are those of `y0` (by default the model's
    initial state). A state that only counts, such as the dead, is infinite if it keeps growing.
    This is a search from many starts, for unstable equilibria too: each row is verified, but
    there is no proof that none is missing.
    """
    args, t = checked_parameters(model, args), checked_time(t)
    y0 = checked_start(model, y0, args)
    matrix, infected, kept = stoichiometry(model), infected_mask(model), ~tallies(model)
    scale = y0[kept].sum() or 1.0
    laws = conservation_laws(model, t, args, kept, scale)
    with np.errstate(all="ignore"):
        ys = _search(model, t, args, y0, laws, scale)
        size = np.maximum(ys[:, kept].max(axis=1, keepdims=True), scale)
        ys = np.where(ys < _NEGLIGIBLE * size, 0, ys)
        rates, slopes = host_linearised(model, t, ys, args)
        at_rest = abs(rates @ matrix.T) <= 1e-12 * _turnover(matrix, ys, rates, slopes)
        conserves = abs((ys - y0)[:, kept] @ laws.T) <= 1e-9 * scale
    found = at_rest[:, kept].all(axis=1) & conserves.all(axis=1) & ys[:, infected].any(axis=1)
    found &= np.isfinite(rates).all(axis=1)
    distinct: list[np.ndarray] = []
    for y in np.where(at_rest, ys, np.inf)[found]:
        if not any(np.allclose(y, other, rtol=1e-6, atol=1e-12 * scale) for other in distinct):
            distinct.append(y)
    if len(distinct) > _MOST_ISOLATED:
        raise AnalysisError(f"{model.name}: the endemic equilibria are not isolated points.")
    distinct.sort(key=lambda y: -y[infected].sum())
    return np.reshape(distinct, (-1, len(y0)))


def _turnover(
    matrix: np.ndarray, ys: np.ndarray, rates: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """The size of the terms that must cancel in each state's equation."""
    return (abs(rates) + np.nansum(abs(slopes) * ys[:, None], axis=-1)) @ abs(matrix).T


def _search(
    model: Model, t: Any, args: Args, y0: np.ndarray, laws: np.ndarray, scale: float
) -> np.ndarray:
    """Newton's method in relative changes, which keeps states positive whatever their sizes.

    Every other start is damped at first, so that it follows the dynamics to a stable equilibrium.
    """
    kept = ~tallies(model)
    matrix = stoichiometry(model)[kept]
    random = np.random.default_rng(0)
    spread = random.uniform(0, 7, (_STARTS, 1))
    # An open population may settle far from the size at which it starts.
    sizes = scale * 10 ** np.maximum(random.uniform(-6, 7, (_STARTS, 1)), 0)
    ys = np.where(kept, sizes * 10 ** -(spread * random.random((_STARTS, len(y0)))), y0)
    damping = (np.arange(_STARTS) % 2)[:, None, None] * np.eye(kept.sum())
    for step in range(_STEPS):
        rates, slopes = host_linearised(model, t, ys, args)
        y = ys[:, kept]
        gross = _turnover(matrix, ys, rates, slopes)
        gross[gross == 0] = 1
        balance = matrix @ slopes[:, :, kept] * y[:, None] / gross[..., None]
        system = np.hstack([balance - damping * 0.6**step, laws * y[:, None] / scale])
        residual = np.hstack([rates @ matrix.T / gross, (y - y0[kept]) @ laws.T / scale])
        system[~np.isfinite(system).all(axis=(1, 2))] = 0
        change = -(np.linalg.pinv(system, rcond=1e-14) @ residual[..., None])[..., 0]
        factor = np.clip(1 + np.nan_to_num(change), 0.1, 10)
        ys[:, kept] = np.clip(y * factor, 1e-40 * scale, 1e40 * scale)
    return ys
