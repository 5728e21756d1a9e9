"""How each case is solved."""
