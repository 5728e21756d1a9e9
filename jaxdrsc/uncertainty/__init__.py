"""From the uncertainty of p to that of K: moments, Monte Carlo and ambiguity sets."""
