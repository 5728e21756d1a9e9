"""The dispatch of a held commitment as one LP, and what its multipliers say."""
