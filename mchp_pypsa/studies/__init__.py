"""Many market days and scenarios, in one process or on a Dask cluster."""
