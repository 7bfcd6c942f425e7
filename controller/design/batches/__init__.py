"""Rounds of many circuits, whose settings, testers and shots are chosen together."""
