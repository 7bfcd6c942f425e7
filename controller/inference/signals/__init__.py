"""Readings whose levels are not known: their joint likelihood, and the levels themselves."""
