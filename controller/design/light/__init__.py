"""Jobs that measure the brightness of a light that wanders."""
