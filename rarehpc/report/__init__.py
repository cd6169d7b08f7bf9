"""The HTML page on a study."""
