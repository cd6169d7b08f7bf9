"""`auto`: an accuracy for the least cost. docs/auto.md describes the stages."""
