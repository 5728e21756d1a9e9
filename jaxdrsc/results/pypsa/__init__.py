"""Results into a PyPSA network, and PyPSA's own schedule back out."""
