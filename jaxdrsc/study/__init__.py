"""Files in, one validated immutable `Study` out."""
