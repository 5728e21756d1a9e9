"""The operating constraints and the cost, recomputed from their definitions."""
