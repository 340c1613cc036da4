"""Fast, differentiable fractional differential equations in JAX."""

from fracjax._composite import Blockwise, TimeScaled
from fracjax._operators import (
    AtanganaBaleanu,
    Caputo,
    CaputoFabrizio,
    DistributedOrder,
    MultiTerm,
    Operator,
    Prabhakar,
)
from fracjax._status import SolveError, Status

__all__ = [
    "AtanganaBaleanu",
    "Blockwise",
    "Caputo",
    "CaputoFabrizio",
    "DistributedOrder",
    "MultiTerm",
    "Operator",
    "Prabhakar",
    "SolveError",
    "Status",
    "TimeScaled",
]
