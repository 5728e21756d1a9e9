"""What to measure, what a requirement costs, and where to add strength."""
