"""The Zarr format: its layout, its lock, durable writes, and reading."""
