"""Whole runs, sweeps, and the paper's case studies."""
