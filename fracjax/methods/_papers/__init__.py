"""The methods of the five papers, which work at a fixed resolution."""
