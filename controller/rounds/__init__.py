"""A run in memory: the loop, its jobs, when it stops, and its result."""
