"""The methods, one module each. None of them knows about Dask or the store."""
