"""Limit equations: a few linear inequalities that stand for the index in another model."""
