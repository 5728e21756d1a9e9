"""Converters and their modes, as pure JAX functions. It knows no study."""
