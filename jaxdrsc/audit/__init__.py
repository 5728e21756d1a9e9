"""Check a schedule against the study and the true index. Nothing here imports the scheduler."""
