"""The unit commitment: a CVXPY model over a scenario tree, and the search that solves it."""
