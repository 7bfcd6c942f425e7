"""Sharing out a round's shots among its candidates."""
