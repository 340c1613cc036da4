"""Ways to solve an equation, for the `method` argument of `solve`."""

from fracjax.methods._base import Method, Outcome, Problem, Settings
from fracjax.methods._papers.lagrange import TwoStepLagrange
from fracjax.methods._papers.spectral import (
    ChebyshevCollocation,
    JacobiRadau,
    LegendreOperational,
    LegendreTau,
    LegendreWavelets,
)
from fracjax.methods._radau import Radau

__all__ = [
    "ChebyshevCollocation",
    "JacobiRadau",
    "LegendreOperational",
    "LegendreTau",
    "LegendreWavelets",
    "Method",
    "Outcome",
    "Problem",
    "Radau",
    "Settings",
    "TwoStepLagrange",
]
