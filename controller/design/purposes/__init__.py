"""What a round can be spent on. Each purpose is one subclass of `base.Purpose`."""
