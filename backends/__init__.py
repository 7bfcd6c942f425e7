"""Devices: the adapter interface, its adapters, the wire protocol and the device loop."""
