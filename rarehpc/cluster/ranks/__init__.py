"""Workers whose solves run in a group of other processes: MPI ranks, or a single one with a time limit."""
