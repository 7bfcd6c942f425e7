"""How a real bench departs from its model."""
