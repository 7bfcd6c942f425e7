"""Ways to replace worn particles by fresh ones. Each is one subclass of `base.Renewal`."""
