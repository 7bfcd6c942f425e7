"""Codes that keep a channel's signal and remove its noise, and when there are any."""
