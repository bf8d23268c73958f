"""The work on one case: its margins, a search from it, and its validation."""
