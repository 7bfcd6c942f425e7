"""Devices that play a job as pulses and waits, and never see the channel's formula."""
