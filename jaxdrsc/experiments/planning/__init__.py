"""What to buy: the portfolio of candidates under which a year costs least."""
