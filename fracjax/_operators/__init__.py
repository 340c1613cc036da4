"""Operators as Laplace symbols, and their action in time."""
