"""The distribution of the ambiguity set that breaks a schedule most often."""
