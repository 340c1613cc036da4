"""Solutions under inputs that are known only as intervals or fuzzy numbers."""

from fracjax.fuzzy._bands import Bands, bands, lower_and_upper_ends
from fracjax.fuzzy._numbers import Interval, Trapezoidal, Triangular

__all__ = ["Bands", "Interval", "Trapezoidal", "Triangular", "bands", "lower_and_upper_ends"]
