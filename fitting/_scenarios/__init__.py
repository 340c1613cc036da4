"""Running a study or a fit: simulations, sweeps, forecasts and backtests."""
