"""What a result says of one target besides its numbers."""
