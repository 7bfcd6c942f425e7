"""A comparison of strategies, in words and pictures."""
