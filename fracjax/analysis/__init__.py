"""Equilibria, reproduction numbers, stability and bounds of any compartment model."""

from fracjax.analysis._bounds import Positivity, population_bound, positivity
from fracjax.analysis._disease_free import disease_free_equilibrium, settles
from fracjax.analysis._endemic import endemic_equilibria
from fracjax.analysis._growth import generation_interval, growth_rate
from fracjax.analysis._rates import AnalysisError
from fracjax.analysis._reproduction import (
    next_generation_matrix,
    reproduction_number,
    sensitivity_indices,
)
from fracjax.analysis._stability import Stability, stability
from fracjax.analysis._structure import Infection, infection
from fracjax.analysis._threshold import r0_is_threshold

__all__ = [
    "AnalysisError",
    "Infection",
    "Positivity",
    "Stability",
    "disease_free_equilibrium",
    "endemic_equilibria",
    "generation_interval",
    "growth_rate",
    "infection",
    "next_generation_matrix",
    "population_bound",
    "positivity",
    "r0_is_threshold",
    "reproduction_number",
    "sensitivity_indices",
    "settles",
    "stability",
]
