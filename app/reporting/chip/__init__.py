"""A chip of many targets, in words and pictures."""
