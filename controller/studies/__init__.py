"""Many runs at once: mean scores by round, comparisons of strategies, and their workers."""
