"""From a study and its data to estimates, their uncertainty and the test for memory."""
