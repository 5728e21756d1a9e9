"""The result of one case, and the tables that explain it."""
