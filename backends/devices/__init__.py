"""The devices. A new one is a subclass of `base.Device`, named in `registry`."""
