"""From the numbers of a study to the data that it expects, and their likelihood."""
