"""Fast, differentiable fractional differential equations in JAX."""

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
    "Caputo",
    "CaputoFabrizio",
    "DistributedOrder",
    "MultiTerm",
    "Operator",
    "Prabhakar",
    "SolveError",
    "Status",
]
