"""Between controller and device: the messages, who may connect, and the device's process."""
