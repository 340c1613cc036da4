"""Ways to solve an equation, for the `method` argument of `solve`."""

from fracjax.methods._base import Method, Outcome, Problem, Settings

__all__ = ["Method", "Outcome", "Problem", "Settings"]
