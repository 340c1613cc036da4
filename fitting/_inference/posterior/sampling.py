"""The posterior of a study, sampled by NUTS from a fit."""

import importlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from fitting._base.errors import InputError
from fitting._base.progress import Progress, shown
from fitting._base.words import listed
from fitting._inference.posterior.unconstrained import Unconstrained
from fitting._inference.result import FitResult
from fitting._prediction.predictor import solve_arguments
from fitting._studies.checks import as_number, whole_number
from fitting._studies.plan import with_formulas
from fitting._studies.resolution import refuse_effects, resolve
from fitting._studies.study import Study
from fracjax import analysis, runtime
from fracjax.models import quoted

# The thresholds of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
_MOST_R_HAT = 1.01
_LEAST_ESS_PER_CHAIN = 100


@dataclass(frozen=True)
class PosteriorSummary:
    """One quantity's posterior.

    Attributes:
        mean: Its mean.
        sd: Its standard deviation.
        interval: Its central 95% interval.
        mcse: The Monte Carlo standard error of the mean.
        r_hat: The rank-normalised split R-hat, which is near 1 if the chains agree.
        ess_bulk: The effective sample size in the bulk of the distribution.
        ess_tail: That in its 5% tails.
    """

    mean: float
    sd: float
    interval: tuple[float, float]
    mcse: float
    r_hat: float
    ess_bulk: float
    ess_tail: float


@dataclass(frozen=True, eq=False)
class Posterior:
    """What `sample_posterior` returns. Times are readings of the model's clock.

    Attributes:
        study: What was sampled.
        draws: Of each fitted parameter, and of R0, with the axes (chain, draw).
        summary: Of each of those.
        sample_stats: The sampler's statistics of each draw, under ArviZ's names.
        converged: Whether every R-hat is below 1.01, every effective sample size at least 100 a
            chain, and no transition diverged.
        warnings: What the reader should know before trusting the draws.
    """

    study: Study
    draws: Mapping[str, np.ndarray]
    summary: Mapping[str, PosteriorSummary]
    sample_stats: Mapping[str, np.ndarray]
    converged: bool
    warnings: tuple[str, ...]

    @property
    def divergences(self) -> int:
        """How many transitions diverged after the warm-up."""
        return int(self.sample_stats["diverging"].sum())

    def to_arviz(self) -> Any:
        """The draws, the sampler's statistics and the data, as ArviZ takes them."""
        arviz, xarray = _extra("arviz"), _extra("xarray")
        observed = {}
        for each in self.study.observations:
            name, times = _storable(each.label), each.data.times
            times = times.astype("datetime64[s]") if times.dtype.kind == "M" else times
            observed[name] = xarray.DataArray(each.data.values, {f"{name}_time": times})
        groups = {
            "posterior": _dataset(self.draws),
            "sample_stats": _dataset(self.sample_stats),
            "observed_data": xarray.Dataset(observed),
        }
        # From version 1 on, ArviZ works on xarray's trees in place of a class of its own.
        is_old = arviz.__version__.startswith("0.")
        return arviz.InferenceData(**groups) if is_old else xarray.DataTree.from_dict(groups)


@runtime.preferring_cpu()
def sample_posterior(
    result: FitResult,
    *,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    target_acceptance: float = 0.8,
    seed: int = 0,
    progress: bool | Progress | None = None,
) -> Posterior:
    """Sample the posterior by BlackJAX's NUTS. It needs the `bayes` extra.

    A parameter without a `Prior` has a flat one between its bounds.

    Args:
        result: A fit of the study. The chains start scattered around it.
        draws: How many to keep from each chain.
        warmup: How many transitions of each chain tune the sampler and are thrown away.
        chains: How many chains to run.
        target_acceptance: Raise it towards 1 if transitions diverge.
        seed: Seeds the starts and the chains.
        progress: As for `fit`.
    """
    if not isinstance(result, FitResult) or not result.parameters:
        raise InputError(f"result: must be a fit with fitted parameters, got {quoted(result)}.")
    refuse_effects(result.study, "the sampler", "The fit's own draws are from its posterior.")
    settings: dict[str, Any] = {
        "draws": whole_number("draws", draws, 10, 1_000_000),
        "warmup": whole_number("warmup", warmup, 20, 1_000_000),
        "target_acceptance": as_number("target_acceptance", target_acceptance),
        "seed": whole_number("seed", seed, 0, 2**63 - 1),
    }
    chains = whole_number("chains", chains, 2, 64)
    if not 0 < target_acceptance < 1:
        raise InputError(f"target_acceptance: must be between 0 and 1, got {target_acceptance}.")
    for name in ("blackjax", "arviz", "h5netcdf"):
        _extra(name)
    from fitting._inference.posterior import nuts

    space = Unconstrained(result.study)
    starts, covariance = _scattered(result, space, chains, seed)

    def log_density(z: Array) -> Array:
        return space.log_likelihood(z) + space.log_prior(z)

    with shown(progress) as report:
        run = nuts.run_chains(log_density, starts, covariance, progress=report, **settings)
    if (run.lp <= nuts.UNVISITED).any():
        raise InputError("A chain found no point near the fit at which the model can be solved.")
    statistics = run._asdict()
    values = jax.jit(space.values)(statistics.pop("position"))
    sampled = {name: np.asarray(values[name]) for name in space.names}
    sampled |= _reproduction_numbers(result, sampled)
    summary = _summarised(sampled)
    faults = _faults(summary, statistics)
    cautions = _cautions(result.study, (run.tree_depth >= nuts.MAX_DOUBLINGS).mean())
    return Posterior(result.study, sampled, summary, statistics, not faults, (*faults, *cautions))


def _extra(name: str) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Sampling the posterior needs {name}. Install fracjax-solver's `bayes` extra: "
            "pip install '.[bayes]' in your clone."
        ) from error


def _scattered(
    result: FitResult, space: Unconstrained, chains: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Starts that lie wider than the fit's draws, as R-hat needs, and those draws' covariance."""
    centre, size = space.point(result.values), len(space.names)
    rows = list(zip(*(result.draws.get(name, ()) for name in space.names), strict=True))[:1000]
    points = np.array([space.point(dict(zip(space.names, row, strict=True))) for row in rows])
    covariance = np.atleast_2d(np.cov(points.T)) if len(rows) > size else np.zeros((size, size))
    # Draws do not move a parameter on its bound, nor along a direction that the data leave open.
    spread = np.diag(covariance)
    covariance = covariance + np.diag(np.where(spread > 1e-20, 1e-3 * spread, 0.01))
    normal = np.random.default_rng([seed, 0]).standard_normal((chains, size))
    return centre + 1.5 * normal @ np.linalg.cholesky(covariance).T, covariance


def _reproduction_numbers(result: FitResult, sampled: dict[str, np.ndarray]) -> dict[str, Any]:
    resolved = resolve(result.study)
    plan, columns = (
        resolved.plan,
        [sampled.get(parameter.name, parameter.value) for parameter in resolved.parameters],
    )
    rows = np.stack(np.broadcast_arrays(*columns), axis=-1)
    names = [f"{region}.R0" for region in result.study.regions] or ["R0"]
    wanted = {
        name: region
        for name, region in zip(names, plan.regions, strict=True)
        if name in result.derived and name not in sampled
    }

    def at(values: Array) -> dict[str, Array]:
        extended, found = with_formulas(plan.formulas, values), {}
        for name, region in wanted.items():
            problem, model = solve_arguments(plan, region, extended), region.rhs.model
            args, y0 = region.rhs.model_args(plan.origin, problem.args), problem.y0
            y0 = y0[: len(model.states)]
            found[name] = analysis.reproduction_number(model, args, t=plan.origin, y0=y0)
        return found

    found = jax.jit(jax.vmap(at))(rows.reshape(-1, rows.shape[-1])) if wanted else {}
    numbers = {name: np.asarray(found[name]).reshape(rows.shape[:2]) for name in wanted}
    return {name: each for name, each in numbers.items() if np.isfinite(each).all()}


def _storable(name: str) -> str:
    """A name that netCDF can hold, and that is not one of ArviZ's axes."""
    name = "".join(c if c.isprintable() and c != "/" else "_" for c in name)
    return f"{name}_" if name in ("chain", "draw", "", ".") else name


def _dataset(arrays: Mapping[str, np.ndarray]) -> Any:
    chains, draws = next(iter(arrays.values())).shape
    variables = {_storable(name): (("chain", "draw"), array) for name, array in arrays.items()}
    return _extra("xarray").Dataset(variables, {"chain": range(chains), "draw": range(draws)})


def _summarised(sampled: Mapping[str, np.ndarray]) -> dict[str, PosteriorSummary]:
    arviz, summary = _extra("arviz"), {}
    for name, draws in sampled.items():
        data = _dataset({"x": draws})
        with np.errstate(all="ignore"):
            # The default tails differ between versions of ArviZ.
            tails = (arviz.ess(data, method="quantile", prob=share) for share in (0.05, 0.95))
            sizes = arviz.ess(data, method="bulk"), min(tails, key=lambda found: float(found["x"]))
            checks = [float(found["x"]) for found in (arviz.mcse(data), arviz.rhat(data), *sizes)]
        low, high = np.quantile(draws, [0.025, 0.975]).tolist()
        mean, sd = float(draws.mean()), float(draws.std(ddof=1))
        summary[name] = PosteriorSummary(mean, sd, (low, high), *checks)
    return summary


def _faults(summary: Mapping[str, PosteriorSummary], statistics: Mapping[str, Any]) -> list[str]:
    diverging, faults = statistics["diverging"], []
    # A derived number that never moves has no R-hat, and needs none.
    moving = {name: row for name, row in summary.items() if row.sd or not name.endswith("R0")}
    if apart := [name for name, row in moving.items() if not row.r_hat < _MOST_R_HAT]:
        faults.append(
            f"The chains disagree on {listed(apart)}: R-hat is not below {_MOST_R_HAT}. "
            "Run them for longer, and do not use these draws."
        )
    least = _LEAST_ESS_PER_CHAIN * len(diverging)
    if few := [
        name for name, row in moving.items() if not min(row.ess_bulk, row.ess_tail) >= least
    ]:
        faults.append(f"The effective sample size of {listed(few)} is below {least}. Draw more.")
    if diverging.any():
        faults.append(
            f"{diverging.sum()} of {diverging.size} transitions diverged, so the draws may miss "
            "part of the posterior. Raise `target_acceptance`, or give firmer priors."
        )
    return faults


def _cautions(study: Study, share_at_limit: float) -> list[str]:
    parameters = [
        parameter
        for parameter in resolve(study).parameters
        if parameter.fitted and parameter.prior is None
    ]
    cautions = []
    if flat := [
        parameter.name for parameter in parameters if np.isinf(parameter.upper - parameter.lower)
    ]:
        cautions.append(
            f"The prior of {listed(flat)} is flat and unbounded, so the posterior may be "
            "improper. Give each a prior, or both bounds."
        )
    if share_at_limit > 0.01:
        cautions.append(
            f"{share_at_limit:.0%} of the transitions were cut off at the longest trajectory. "
            "The data may barely tell some parameters apart."
        )
    return cautions
