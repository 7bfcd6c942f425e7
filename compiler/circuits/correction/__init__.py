"""Circuits that correct errors between repeats: how they are built, and what they measure."""
