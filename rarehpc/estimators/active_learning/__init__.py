"""Active learning: a surrogate chooses the solves, and fresh solves correct its estimate."""
