"""Intervals and tests that allow for correlated errors and for the epidemic's own chance."""
