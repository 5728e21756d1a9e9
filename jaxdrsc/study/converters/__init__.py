"""The converters of the gfl units: their needs of strength, and how much of each is connected."""
