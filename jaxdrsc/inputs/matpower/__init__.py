"""MATPOWER case files (.m), which are read and never executed."""
