"""Optimising circuits themselves, by simulating them at a belief's nodes and differentiating."""
