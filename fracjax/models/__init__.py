"""Compartment models: write your own from flows, or take a built-in one."""

from fracjax._solver.dwelling import Dwelling, Movement
from fracjax.models._built_in import (
    BUILT_IN,
    SIDARTHE_CHANGES,
    renewal,
    reservoir,
    seir,
    seqir,
    sidarthe,
    sir,
    sirc,
)
from fracjax.models._dwell import Dwell
from fracjax.models._expression import Expression
from fracjax.models._flow import Flow
from fracjax.models._model import MAX_FLOWS, MAX_STATES, Model
from fracjax.models._names import quoted, suggestion
from fracjax.models._parser import ExpressionError
from fracjax.models._stochastic import Runs, stochastic_runs
from fracjax.models._strata import Groups, Stratum

__all__ = [
    "BUILT_IN",
    "MAX_FLOWS",
    "MAX_STATES",
    "SIDARTHE_CHANGES",
    "Dwell",
    "Dwelling",
    "Expression",
    "Movement",
    "ExpressionError",
    "Flow",
    "Groups",
    "Model",
    "Runs",
    "Stratum",
    "quoted",
    "renewal",
    "reservoir",
    "seir",
    "seqir",
    "sidarthe",
    "sir",
    "sirc",
    "stochastic_runs",
    "suggestion",
]
