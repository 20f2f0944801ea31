"""Running adoption and full audits on Dask workers."""
