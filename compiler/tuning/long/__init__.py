"""Sequential combs of many copies on a small register."""
