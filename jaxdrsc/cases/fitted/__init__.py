"""The cases that hold a fitted index."""
