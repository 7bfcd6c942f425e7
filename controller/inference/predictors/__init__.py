"""The distribution of an experiment's outcomes, at each point of a belief."""
