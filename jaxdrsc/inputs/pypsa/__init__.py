"""A PyPSA network as a study. PyPSA is an extra, so it is imported only when it is needed."""
