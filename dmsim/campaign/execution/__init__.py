"""Handing out that work, on Dask or in this process."""
