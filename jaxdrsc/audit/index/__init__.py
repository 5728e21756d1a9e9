"""The true index of a schedule: under draws, at its nearest failures, and mode by mode."""
