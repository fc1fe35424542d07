"""Arrays in, arrays out: nothing here knows of files or labels. Only `threads` asks Dask anything."""
