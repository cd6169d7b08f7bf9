"""The job file: its text, the changes from the command line, and the cases that it sweeps."""
