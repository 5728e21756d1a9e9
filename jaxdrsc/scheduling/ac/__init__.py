"""Schedules that meet the AC equations: commit on the linear model, dispatch under AC, repeat."""
