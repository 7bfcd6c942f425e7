"""A run on disk: the journal, its checkpoints, and plans."""
