"""Files of scenarios: CSV, Parquet and Zarr. They lie below the readers, which open sketches."""
