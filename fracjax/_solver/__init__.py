"""One call to `solve`, checked and run."""
