"""Tables of numbers as people save them. What can be read in two ways is refused, with its line."""
