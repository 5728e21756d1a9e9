"""The main job: the cases, refinement, advice, and their results."""
