"""What papers say of a model: R0, equilibria, curves at several orders and sensitivity."""
