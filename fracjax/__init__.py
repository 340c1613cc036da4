"""Fast, differentiable fractional differential equations in JAX."""

from fracjax import analysis, bases, fuzzy, kernels, methods, models, quadrature
from fracjax._batch import BatchSummary, solve_batch, summarize_batch
from fracjax._composite import Blockwise, TimeScaled
from fracjax._mittag_leffler import mittag_leffler
from fracjax._newton import newton
from fracjax._operators import (
    AtanganaBaleanu,
    Caputo,
    CaputoFabrizio,
    DistributedOrder,
    MultiTerm,
    Operator,
    Prabhakar,
)
from fracjax._solution import Solution
from fracjax._solve import solve
from fracjax._status import SolveError, Status
from fracjax.methods import Radau

__all__ = [
    "AtanganaBaleanu",
    "BatchSummary",
    "Blockwise",
    "Caputo",
    "CaputoFabrizio",
    "DistributedOrder",
    "MultiTerm",
    "Operator",
    "Prabhakar",
    "Radau",
    "Solution",
    "SolveError",
    "Status",
    "TimeScaled",
    "analysis",
    "bases",
    "fuzzy",
    "kernels",
    "methods",
    "mittag_leffler",
    "models",
    "newton",
    "quadrature",
    "solve",
    "solve_batch",
    "summarize_batch",
]
