"""What the readings say about θ and about the model. It knows likelihoods, not jobs."""
