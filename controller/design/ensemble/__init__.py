"""The rounds of an ensemble: its device, its experiments, and the choice of its twists."""
