"""The plot of a sweep: what it shows, and a quick way to draw it."""
