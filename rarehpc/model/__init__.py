"""What is estimated: problems, random fields, and loading a problem file."""
