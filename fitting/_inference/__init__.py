"""The work behind `fitting.fit`: the search, the uncertainty and the summaries."""
