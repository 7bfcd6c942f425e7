"""Circuits with few two-qubit gates, searched for under a device's noise."""
