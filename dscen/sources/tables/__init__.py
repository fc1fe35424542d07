"""Tables as users have them: text, Excel, Parquet and Dask DataFrames."""
