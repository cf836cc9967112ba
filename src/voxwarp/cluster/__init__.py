"""Running many jobs, on one machine or over a Dask cluster. Dask is an extra."""
