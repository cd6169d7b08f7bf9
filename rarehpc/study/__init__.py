"""From a job file to a filled store: cases, and the loops that drive their repetitions."""
