"""Following a θ that moves, on a device that may correct for it."""
