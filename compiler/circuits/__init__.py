"""From a tester to gates, and from gates and their noise back to a tester."""
