"""The channels. A new one is a subclass of `base.Channel`, named in `kinds.py`."""
