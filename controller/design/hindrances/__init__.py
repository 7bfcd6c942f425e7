"""Rounds for the parameters that `cost.of` leaves out, while their spread hides θ."""
