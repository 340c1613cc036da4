"""Whether R0 = 1 is the threshold for invasion under an operator."""

import numpy as np

from fracjax._operators.symbols import Operator

_FREQUENCIES = np.geomspace(1e-30, 1e6, 145)
# The least order at long times that counts as one above 0.
_LEAST_ORDER = 0.005


def r0_is_threshold(operator: Operator) -> bool:
    """Whether a few infections are sure to grow under this operator just if R0 is above 1.

    They grow like exp(s t) where Φ(s) is the leading eigenvalue of the infected states, which is
    positive just if R0 is above 1. So Φ must rise from Φ(0) = 0, and no faster than at order 1.
    That fails for a term of order 0, and for Prabhakar's operator with ω > 0 or with order ≤ ργ.
    """
    if (growth := operator.growth()) is not None and np.any(np.asarray(growth) > 0):
        return False
    points = _FREQUENCIES[:, None].astype(complex)
    symbol = np.asarray(operator.symbol(points))  # type: ignore[arg-type]
    with np.errstate(all="ignore"):
        orders = np.diff(np.log(symbol.real), axis=0) / np.diff(np.log(points.real), axis=0)
    rises = np.all(orders[0] > _LEAST_ORDER) and np.all(orders > -1e-5)
    return bool(rises and np.all(orders[[0, -1]] < 1 + 1e-5))
