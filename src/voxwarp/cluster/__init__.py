"""Spreading jobs over a Dask cluster. Dask is an extra."""
