"""Inputs with rare states, such as an accident or a barrier that fails: `auto` estimates state by state."""
