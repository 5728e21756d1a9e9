"""How a schedule is found: cuts, heuristics, the dispatch and the solvers."""
