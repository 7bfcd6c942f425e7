"""Many histories at once: mean scores, comparisons of strategies, plans, and their workers."""
