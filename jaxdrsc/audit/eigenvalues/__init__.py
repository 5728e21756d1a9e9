"""Stability in fact: the eigenvalues of all plants and the network together."""
