"""Arrays with named dimensions, from Zarr, xarray, Dask or NumPy, stacked into rows."""
