"""The kinds of requirement, one to a file."""
