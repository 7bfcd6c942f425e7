"""The physics alone: channels, priors, costs, spaces, and beliefs about θ."""
