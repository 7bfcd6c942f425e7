"""A brightness that wanders, and is followed through the counts and their references."""
