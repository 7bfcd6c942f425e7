"""What a lab can turn and play: the space of its knobs, and its pulses."""
