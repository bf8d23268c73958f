"""Running a model over many cases."""
