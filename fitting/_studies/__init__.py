"""What a study says, and its resolution to a table of parameters and a plan."""
