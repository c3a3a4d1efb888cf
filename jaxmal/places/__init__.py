"""Many places in one run: fitted on this machine or on a Dask cluster, and forecast together."""
