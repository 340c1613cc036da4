"""`Study`: a study's data, once they have passed their checks and are known to resolve."""

import dataclasses
from typing import Any

from fitting._studies.checks import check_choice, check_options, check_study
from fitting._studies.covariates import check_covered
from fitting._studies.data import FitOptions, StudyData
from fitting._studies.dates import refuse_disguised_dates
from fitting._studies.reporting import last_time
from fitting._studies.resolution import resolve


@dataclasses.dataclass(frozen=True)
class Study(StudyData):
    """A model, its parameters and the data that it should explain. It checks itself when built.

    The operator's numbers are entries of `parameters`, fixed or fitted like any other:

    | `operator` | Parameters |
    |---|---|
    | `caputo`, `caputo_fabrizio` | `order`, and `order_S` where the state S has its own |
    | `atangana_baleanu` | the same, and optionally `operator_normalization` |
    | `prabhakar` | the same orders, `operator_rho`, `operator_gamma`, `operator_omega` |
    | `distributed_order` | those in `weight`, and optionally the last three above |
    | `multi_term` | `order_1`, `coefficient_1`, `order_2`, `coefficient_2`, ... |
    | `variable_order` | `order_first`, `order_last`, `operator_rate` |

    Each also takes `time_scale` and `operator_dimension`. An `order` left out is 1. Above order 1
    the initial derivatives are 0. If the model has strata, a list in `parameters` or `initial` has
    an entry for each group, and the study holds these as `N_young`, `N_old` and so on.

    Attributes:
        model: A compartment model, or one of equations.
        parameters: By name. Those left out take the model's defaults. New names may be declared
            for use in expressions, and an expression here may use `t`.
        initial: Each state at `start`. One that is `Fitted` is named `initial.I`. Those left out
            take the model's defaults, or else 0.
        observations: The data streams. A study without any can be simulated.
        operator: The kind of derivative.
        start: When the initial state holds. A `Fitted` given here moves to `fitted_start`, and
            leaves its own `start` behind as the time that the clock counts from.
        weight: For `distributed_order`, an expression of `order` and of parameters.
        phases: Whether a built-in model goes through its published phases, counted from `start`.
            Then `parameters` sets the first phase, unless it makes a rate change with time.
        regions: Populations that are solved apart and fitted together.
        local: Parameters of which every region gets its own copy.
        method: The name of a class in `fracjax.methods`, in snake case; None for the default.
        method_options: That class's arguments.
        rtol: The solver's tolerance; None for its default.
        options: How to fit.
        title: A heading for reports.
        max_steps: The most steps that a solve may try; None for the solver's default.
        fitted_start: Makes the time of the initial state a parameter, named `start`.
        events: Sudden changes of the states, in every region.
        units: Whether the states count `individuals`, or are `shares` of the parameter N. If None,
            it is guessed from their sum. Demographic noise and stochastic runs depend on it.
        pooled: As `local`, but the regions' values scatter round a common one, by an estimated sd.
    """

    def __post_init__(self) -> None:
        check_study(self)
        refuse_disguised_dates(self)
        _check_resolved(self)


def as_saved(data: StudyData) -> Study:
    """The study of a saved result, which must open even if it holds a mistyped date."""
    study = object.__new__(Study)
    vars(study).update(vars(data))
    check_study(study)
    _check_resolved(study)
    return study


def _check_resolved(study: Study) -> None:
    resolved = resolve(study)
    check_options(study.options, [each.name for each in resolved.parameters if each.fitted])
    if study.observations:
        check_covered(study, resolved.plan.origin, last_time(study))


def with_options(study: Study, **options: Any) -> Study:
    """The study with some of its `FitOptions` replaced."""
    for name in options:
        check_choice("fit", name, [entry.name for entry in dataclasses.fields(FitOptions)])
    if not options:
        return study
    return dataclasses.replace(study, options=dataclasses.replace(study.options, **options))
