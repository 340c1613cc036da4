"""Seeded batches whose members differ widely: how their errors compare with the tolerance.

Values are set against single solves at rtol 1e-12, relative to each component's largest value.
Gradients are set against differences of those solves, relative to the largest change that a
member's inputs can make, or to the sum that is differentiated. Nothing here is timed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fracjax
from benchmarks._families import log_uniform
from benchmarks._script import Run, run_script, table

_TIMES = np.array([0.5, 2, 5, 10, 15, 20, 30, 45, 60])
_WIDTH = 2e-4


def outbreak(t: Any, y: Any, p: Any) -> Any:
    """SIRS, whose transmission changes on a day if it is given one."""
    beta = p["beta"] * (jnp.where(t > p["day"], 0.4, 1) if "day" in p else 1)
    infection, recovery, waning = beta * y[0] * y[1], p["gamma"] * y[1], p["waning"] * y[2]
    return jnp.stack([waning - infection, infection - recovery, recovery - waning])


class Family(NamedTuple):
    operator: Callable[[Any], Any]
    orders: tuple[float, float]
    #: The most that any member's recovery rate may be.
    stiffest: float = 1.0
    breaks: bool = False
    fastest_spread: float = 3.0


FAMILIES = {
    "Caputo, orders 0.3 to 1": Family(fracjax.Caputo, (0.3, 0.999)),
    "Caputo, stiff members": Family(fracjax.Caputo, (0.7, 0.999), stiffest=1e5),
    "Caputo, a break each": Family(fracjax.Caputo, (0.85, 0.85), breaks=True),
    "Atangana-Baleanu": Family(fracjax.AtanganaBaleanu, (0.7, 0.999), fastest_spread=1.5),
    "Prabhakar": Family(lambda a: fracjax.Prabhakar(a, 0.8, 0.4, -0.1), (0.6, 0.999)),
}


def _draw(family: Family, rng: np.random.Generator, count: int) -> tuple[dict, dict]:
    """The inputs to differentiate in, and the others."""
    inputs = {
        "order": rng.uniform(*family.orders, count),
        "beta": log_uniform(rng, 0.1, family.fastest_spread, count),
        "gamma": log_uniform(rng, 0.05, family.stiffest, count),
        "waning": log_uniform(rng, 1e-3, 0.3, count),
        "seed": log_uniform(rng, 1e-6, 0.1, count),
    }
    return inputs, {"day": rng.uniform(3, 50, count)} if family.breaks else {}


def _solved(family: Family, solver: Callable, x: dict, fixed: dict, **options: Any) -> Any:
    y0 = jnp.stack([1 - x["seed"], x["seed"], 0 * x["seed"]], axis=-1)
    args = {name: x[name] for name in ("beta", "gamma", "waning")} | fixed
    breaks = jnp.asarray(fixed["day"])[..., None] if fixed else None
    return solver(
        outbreak,
        y0,
        _TIMES,
        family.operator(x["order"]),
        args,
        breaks=breaks,
        throw=False,
        **options,
    )


def _ratios(family: Family, rtol: float, count: int, seeds: int) -> list[np.ndarray]:
    """For each member: whether it shared a mesh or failed, and its two errors over `rtol`."""
    over = ["y0", "operator", "args", *["breaks"] * family.breaks]

    def loss(x: dict, fixed: dict, weights: Any) -> tuple[Any, Any]:
        batch = _solved(family, fracjax.solve_batch, x, fixed, over=over, rtol=rtol)
        return jnp.sum(jnp.where(batch.success[:, None, None], batch.ys, 0) * weights), batch

    both = jax.jit(jax.grad(loss, has_aux=True))
    singles = jax.jit(jax.vmap(lambda *row: _solved(family, fracjax.solve, *row, rtol=1e-12).ys))

    def one(seed: int) -> list[np.ndarray]:
        rng = np.random.default_rng(seed)
        x, fixed = _draw(family, rng, count)
        exact = np.asarray(singles(x, fixed))
        scale = np.maximum(
            abs(exact).max(axis=1, keepdims=True),
            np.c_[1 - x["seed"], x["seed"], 0 * x["seed"]][:, None],
        )
        weights = rng.normal(size=exact.shape) / scale
        gradient, batch = both(x, fixed, weights)
        some = slice(None, None, max(count // 24, 1))

        def moved(name: str, steps: int) -> np.ndarray:
            changed = x | {name: x[name] * (1 + steps * _WIDTH)}
            ys = singles(*jax.tree.map(lambda column: column[some], (changed, fixed)))
            return np.sum(ys * weights[some], axis=(1, 2))

        slopes = np.array(
            [8 * (moved(k, 1) - moved(k, -1)) - moved(k, 2) + moved(k, -2) for k in x]
        ) / (12 * _WIDTH)
        found = np.array([(gradient[name] * x[name])[some] for name in x])
        size = np.maximum(abs(slopes).max(axis=0), abs(exact * weights).sum(axis=(1, 2))[some])
        return [
            np.asarray(batch.stats["rejected_steps"] == 0),
            ~np.asarray(batch.success),
            np.max(abs(batch.ys - exact) / scale, axis=(1, 2)) / rtol,
            abs(found - slopes).max(axis=0) / size / rtol,
        ]

    return [np.concatenate(parts) for parts in zip(*map(one, range(seeds)), strict=True)]


def families(run: Run) -> str:
    rows = []
    for name in list(FAMILIES)[: 1 if run.quick else None]:
        for rtol in (1e-4,) if run.quick else (1e-4, 1e-7):
            shared, failed, *errors = _ratios(
                FAMILIES[name], rtol, *((2, 1) if run.quick else (512, 2))
            )
            spreads = [f"{np.nanmedian(x):.2g}, {np.nanmax(x):.2g}" for x in errors]
            rows.append([name, f"{rtol:g}", shared.size, shared.sum(), failed.sum(), *spreads])
    header = ["Family", "rtol", "Members", "With no step rejected", "Failed"]
    return table([*header, "Values / rtol: median, worst", "Gradients / rtol: median, worst"], rows)


if __name__ == "__main__":
    run_script("batch_reliability", __doc__, {"families": families})
