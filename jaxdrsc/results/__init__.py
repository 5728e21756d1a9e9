"""`Schedule` and `Run`, their tables, and storing them."""
