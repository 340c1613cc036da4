"""Arrays, statuses, special functions and Newton's iteration, which know of no operator."""
