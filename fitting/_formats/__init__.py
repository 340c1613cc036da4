"""Study files and saved results."""
