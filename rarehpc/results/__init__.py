"""The statistics and tables of a store."""
