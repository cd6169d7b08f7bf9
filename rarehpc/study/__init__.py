"""A job into its store: planning, progress, submission, status and cancelling."""
