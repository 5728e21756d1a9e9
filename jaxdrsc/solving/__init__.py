"""The stage that solves a case: one loop, whose judges accept a schedule or ask for more."""
