"""Arrays in, arrays out: nothing here knows of Dask, files or labels."""
