"""Chains of BlackJAX's No-U-Turn sampler, run from the host.

The solver's gradient takes far longer to compile than to run. BlackJAX's own warm-up would compile
it three times over, so here one compiled transition serves the start, the warm-up and the draws.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import blackjax
import jax
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from blackjax.mcmc.hmc import HMCState
from jax import Array

from fitting._base.progress import Progress
from fracjax.runtime import quick_jit, with_caller_settings

MAX_DOUBLINGS = 10
#: A chain begins with this log-density, so that its first transition leaves for a true one.
UNVISITED = -1e12
_FIRST_STEP = 0.5
# How many draws the first guess at the covariance is worth, when a window's is mixed with it.
_GUESS_WEIGHT = 5
_STEPS_AT_ONCE = 10


class Transition(NamedTuple):
    """One step of a chain. The statistics have ArviZ's names."""

    position: Any
    lp: Any
    acceptance_rate: Any
    diverging: Any
    energy: Any
    n_steps: Any
    tree_depth: Any
    step_size: Any


def run_chains(
    log_density: Callable[[Array], Array],
    starts: np.ndarray,
    covariance: np.ndarray,
    *,
    warmup: int,
    draws: int,
    target_acceptance: float,
    seed: int,
    progress: Progress,
) -> Transition:
    """A chain from each row of `starts`. Every field has the axes (chain, draw) first."""
    step = _transition(log_density)
    keys = np.random.default_rng([seed, 1]).integers(2**62, size=len(starts))
    chains = [
        _chain(step, int(key), start, covariance, warmup, target_acceptance)
        for key, start in zip(keys, starts, strict=True)
    ]
    progress("Starting the sampler", 0, 1)
    kept: list[list[Transition]] = [[next(chain)] for chain in chains]
    with ThreadPoolExecutor(len(chains)) as pool:
        for done in range(1, warmup + draws, _STEPS_AT_ONCE):
            count = min(_STEPS_AT_ONCE, warmup + draws - done)
            progress("Warming up" if done < warmup else "Sampling", done, warmup + draws)
            futures = [pool.submit(with_caller_settings(_take), chain, count) for chain in chains]
            for steps, future in zip(kept, futures, strict=True):
                steps += future.result()
    progress("Sampling", warmup + draws, warmup + draws)
    fields = zip(*(zip(*steps[warmup:], strict=True) for steps in kept), strict=True)
    return Transition(*map(np.array, fields))


def _take(chain: Iterator[Transition], count: int) -> list[Transition]:
    return [next(chain) for _ in range(count)]


def _transition(log_density: Callable[[Array], Array]) -> Callable[..., Any]:
    kernel = blackjax.nuts.build_kernel()

    @quick_jit()
    def step(seed: Any, number: Any, state: HMCState, size: Any, covariance: Any) -> Any:
        key = jax.random.fold_in(jax.random.key(seed), number)
        state, info = kernel(key, state, log_density, size, covariance, MAX_DOUBLINGS)
        counts = info.num_integration_steps, info.num_trajectory_expansions
        statistics = info.acceptance_rate, info.is_divergent, info.energy, *counts, size
        return state, Transition(state.position, state.logdensity, *statistics)

    return step


def _chain(
    step: Callable[..., Any],
    seed: int,
    start: np.ndarray,
    guess: np.ndarray,
    warmup: int,
    target_acceptance: float,
) -> Iterator[Transition]:
    """Transitions without end. The first `warmup` adapt the step and the metric, as Stan's do."""
    begin, update, final = dual_averaging_adaptation(target_acceptance)
    update = jax.jit(update)
    state = HMCState(start, np.float64(UNVISITED), np.zeros_like(start))
    size, covariance, window = _FIRST_STEP, guess, []
    averaging, stages = begin(size), np.asarray(build_schedule(warmup))
    for number in range(2**31):
        moved = step(np.int64(seed), np.int64(number), state, np.float64(size), covariance)
        state, transition = jax.tree.map(np.asarray, moved)
        yield transition
        if number >= warmup:
            continue
        is_slow, ends_window = stages[number]
        averaging = update(averaging, np.nan_to_num(transition.acceptance_rate))
        size = float(np.exp(averaging.log_step_size))
        window += [transition.position] * int(is_slow)
        if ends_window:
            scatter = len(window) * np.atleast_2d(np.cov(np.transpose(window)))
            covariance = (scatter + _GUESS_WEIGHT * guess) / (len(window) + _GUESS_WEIGHT)
            size, window = float(final(averaging)), []
            averaging = begin(size)
        elif number == warmup - 1:
            size = float(final(averaging))
