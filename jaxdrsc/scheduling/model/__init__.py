"""What a schedule must satisfy, with one file for each family of constraints."""
