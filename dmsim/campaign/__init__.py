"""Campaigns: the file, the cases, requirements, running on Dask and the stored result."""
