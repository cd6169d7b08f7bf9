"""Questions about a family of events: a curve of probabilities, or the value that gives a target."""
