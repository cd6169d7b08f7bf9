"""The Zarr store and its statistics."""
