"""A channel of one's own: a spin-1 sensor that turns by an unknown angle, and dephases."""

import numpy as np

SPIN_Z = np.array([1.0, 0.0, -1.0])
DEPHASING = 0.1


def rotation(theta):
    """theta has shape (1,). Returns the Kraus matrices."""
    unitary = np.diag(np.exp(-1j * theta[0] * SPIN_Z))
    which_level = [np.sqrt(DEPHASING) * np.diag(level) for level in np.eye(3)]
    return [np.sqrt(1 - DEPHASING) * unitary, *which_level]
