"""What each case holds: the true index, a fit of it, or nothing."""
