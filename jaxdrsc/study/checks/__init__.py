"""What is refused in a study, what has no effect, and what was read."""
