"""CGMES. powerio builds the buses, and what it misses or misreads is read here from the XML."""
