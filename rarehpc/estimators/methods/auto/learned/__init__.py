"""`auto` with learning: a regression of g guides the solves, and an audit by fresh ones gives the estimate."""
