"""Finding the best fit. Searches advance together, as the members of one batch."""
