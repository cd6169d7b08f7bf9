"""The error that the mesh causes in a failure probability."""
