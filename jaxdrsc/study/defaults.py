"""How a run is solved unless told otherwise. The command line reads these without loading JAX."""

CASES = "none,nominal,robust"
CASES_WITHOUT_NETWORK = "none"
SOLVER = "highs"
GAP = 1e-4
TIME_LIMIT_S = 300.0
LIMIT_MARGIN = 0.03
LIMIT_PASSES = 2
PLAN_SAMPLE, PLAN_SEARCH_S = 12, 600.0
# Advice may take this share of the time limit, and at least so long.
ADVICE_SHARE, LEAST_ADVICE_S = 0.5, 60.0
