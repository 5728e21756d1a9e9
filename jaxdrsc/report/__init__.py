"""Results as objects, files, figures, pages and terminal tables."""
