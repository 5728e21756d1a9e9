"""The immutable `Study` and its parts. Nothing here reads a file."""
