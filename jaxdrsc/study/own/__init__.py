"""A user's own index, parameters and constraints."""
