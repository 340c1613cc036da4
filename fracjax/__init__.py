"""Fast, differentiable fractional differential equations in JAX."""

from fracjax import analysis, bases, fuzzy, kernels, methods, models, quadrature, runtime
from fracjax._batch import BatchSummary, solve_batch, summarize_batch
from fracjax._numerics.mittag_leffler import mittag_leffler
from fracjax._numerics.newton import newton
from fracjax._numerics.status import SolveError, Status
from fracjax._operators.composite import Blockwise, FractalFractional, TimeScaled
from fracjax._operators.symbols import (
    AtanganaBaleanu,
    Caputo,
    CaputoFabrizio,
    DistributedOrder,
    MultiTerm,
    Operator,
    Prabhakar,
    VariableOrder,
)
from fracjax._solver.events import Event
from fracjax._solver.solution import Solution
from fracjax._solver.solve import solve
from fracjax.methods import Radau

__all__ = [
    "AtanganaBaleanu",
    "BatchSummary",
    "Blockwise",
    "Caputo",
    "CaputoFabrizio",
    "DistributedOrder",
    "Event",
    "FractalFractional",
    "MultiTerm",
    "Operator",
    "Prabhakar",
    "Radau",
    "Solution",
    "SolveError",
    "Status",
    "TimeScaled",
    "VariableOrder",
    "analysis",
    "bases",
    "fuzzy",
    "kernels",
    "methods",
    "mittag_leffler",
    "models",
    "newton",
    "quadrature",
    "runtime",
    "solve",
    "solve_batch",
    "summarize_batch",
]
