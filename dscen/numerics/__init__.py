"""Arrays in, arrays out: nothing here knows of files or labels, and only `threads` of Dask."""
