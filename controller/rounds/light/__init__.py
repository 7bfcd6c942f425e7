"""Readings of light, made ready for the learner."""
