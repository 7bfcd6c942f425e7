"""From a setting to a circuit. Each way is one subclass of `base.Policy`."""
