"""The default method: adaptive Radau collocation, with the memory in exponential modes."""

from fracjax.methods._radau.method import Radau

__all__ = ["Radau"]
