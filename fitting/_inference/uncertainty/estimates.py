"""Each fitted parameter with its error and interval, or the reason that it has none."""

from collections.abc import Mapping

import numpy as np

from fitting._inference.result import Estimate
from fitting._inference.search.starts import Optimum
from fitting._inference.uncertainty.curvature import Z95, Curvature
from fitting._inference.uncertainty.draws import Draws
from fitting._inference.uncertainty.profiles import Profiled

NOT_CONVERGED = "The search did not converge."
NOT_ASKED = 'Turned off by fit.intervals = "none".'
#: Fewer draws than this give no 95% interval.
LEAST_DRAWS = 20
# A profile costs about as much as a search, so `auto` picks no more than this many by choice.
_MOST_DOUBTFUL = 3
_TOLERATED_WIDENING = 1.1


def central_range(draws: np.ndarray) -> np.ndarray:
    """The ends of the middle 95% along the first axis."""
    return np.quantile(draws, [0.025, 0.975], axis=0, method="median_unbiased")


def _doubt(optimum: Optimum, shape: Curvature) -> np.ndarray:
    """Above 1 where the Hessian is a poor guide.

    That is near a bound, where the error is large, or where another's bound makes it look small.
    """
    coordinates, x = optimum.objective.coordinates, optimum.x
    room = np.minimum(x - coordinates.lower, coordinates.upper - x)
    doubt = np.maximum(Z95 * shape.errors / np.maximum(room, 1e-300), 2 * shape.errors)
    doubt = np.maximum(doubt, shape.widening / _TOLERATED_WIDENING)
    return np.where(shape.has_error, np.where(optimum.descent.cornered, np.inf, doubt), 0.0)


def to_profile(optimum: Optimum, shape: Curvature) -> list[int]:
    """The parameters whose likelihood the study's options ask to be profiled."""
    objective, options = optimum.objective, optimum.objective.study.options
    chosen = np.full(len(optimum.x), options.intervals == "profile")
    if options.intervals == "auto":
        chosen = shape.on_bound | np.array(
            [parameter.is_order for parameter in objective.parameters], bool
        )
        doubt = _doubt(optimum, shape) * ~chosen
        worst = np.argsort(-doubt, kind="stable")[:_MOST_DOUBTFUL]
        chosen[worst] |= doubt[worst] > 1
    named = np.isin(objective.names, options.profile)
    return np.flatnonzero((chosen & shape.identified) | named).tolist()


def bare_estimates(optimum: Optimum, reason: str) -> dict[str, Estimate]:
    return {
        name: Estimate(reason=reason, **_basics(optimum, index))
        for index, name in enumerate(optimum.objective.names)
    }


def _basics(optimum: Optimum, index: int) -> dict:
    parameter, value = optimum.objective.parameters[index], float(optimum.values[index])
    on_bound = "min" if value <= parameter.lower else "max" if value >= parameter.upper else None
    return {"estimate": value, "on_bound": on_bound, "is_time": parameter.kind == "time"}


def unidentified_reason(names: list[str], index: int, group: list[int]) -> str:
    if len(group) == 1:
        return "It has no effect on the fit to these data."
    return f"The data cannot tell it apart from {', '.join(names[i] for i in group if i != index)}."


def estimates(
    optimum: Optimum, shape: Curvature, profiled: Mapping[int, Profiled], draws: Draws | None
) -> dict[str, Estimate]:
    objective, values = optimum.objective, optimum.values
    names, intervals = objective.names, objective.study.options.intervals
    errors = objective.coordinates.slope(optimum.x) * shape.errors
    suited = objective.coordinates.suited_to(values, errors)
    centre = suited.to_x(values)
    half = Z95 * errors / suited.slope(centre)
    ends = np.transpose([suited.to_values(centre - half), suited.to_values(centre + half)])
    doubt, least_squares = _doubt(optimum, shape), _gauss_newton_errors(optimum, shape)
    groups = {index: group for group in shape.groups for index in group}
    found = {}
    for index, name in enumerate(names):
        fields, notes = _basics(optimum, index), []
        if index in groups:
            fields["identified"] = False
            notes.append(unidentified_reason(names, index, groups[index]))
        elif intervals == "none":
            notes.append(NOT_ASKED)
        elif shape.on_bound[index]:
            notes.append("It is on a bound, where a standard error has no meaning.")
        else:
            fields |= {"stderr": float(errors[index]), "gauss_newton_stderr": least_squares[index]}
        if index in groups:
            pass
        elif index in profiled:
            fields |= {"interval": profiled[index].interval, "method": "profile"}
            notes.append(profiled[index].reason or "")
        elif intervals == "bootstrap" and draws is not None:
            fields |= {
                "interval": _pair(central_range(draws.values[:, index])),
                "method": intervals,
            }
        elif "stderr" in fields:
            fields |= {"interval": _pair(ends[index]), "method": "hessian"}
            if doubt[index] > 1:
                notes.append("The Hessian is a rough guide here; name it in fit.profile.")
        found[name] = Estimate(reason=" ".join(notes).strip() or None, **fields)
    return found


def _pair(ends: np.ndarray) -> tuple[float, float]:
    return float(ends[0]), float(ends[1])


def _gauss_newton_errors(optimum: Optimum, shape: Curvature) -> list[float | None]:
    objective = optimum.objective
    errors: list[float | None] = [None] * len(optimum.x)
    (observation, *others), size = objective.study.observations, objective.size
    free = ~shape.on_bound & ~objective.scale_of.any(axis=1)
    has_prior = any(parameter.prior for parameter in objective.parameters)
    if others or observation.likelihood != "normal" or shape.groups or has_prior:
        return errors
    if not 0 < free.sum() < size or objective.study.options.intervals == "none":
        return errors
    prediction = optimum.descent.point.prediction
    misses = (observation.data.values - prediction.expected[0][:size]) / prediction.scales[0]
    inverse = np.linalg.pinv(shape.information.factor[:size, free])
    spread = np.linalg.norm(inverse, axis=1) * np.sqrt(misses @ misses / (size - free.sum()))
    slopes = objective.coordinates.slope(optimum.x)
    for index, error in zip(np.flatnonzero(free), spread, strict=True):
        errors[index] = float(slopes[index] * error)
    return errors
