"""Many fits on Dask."""
