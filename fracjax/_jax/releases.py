"""What differs between releases of JAX.

Reason: from 0.12 a closed jaxpr is a `Jaxpr`, whose attribute `jaxpr` is to be deleted.
Fallback: none is needed; earlier releases keep the attribute.
"""

from typing import Any

from jax.extend.core import Jaxpr


def open_jaxpr(closed: Any) -> Jaxpr:
    """The equations and variables of a closed jaxpr."""
    return closed if isinstance(closed, Jaxpr) else closed.jaxpr
