"""Whether a device does what it is asked, which `metroloop check` finds out."""
