"""What a spin's surroundings do to it under a train of π pulses: bath.toml and hyperfine.toml.

Both models also take arrays with a value for each particle, which makes them fast.
"""

from typing import Any

import numpy as np


def dephasing(coherence: Any) -> list[Any]:
    """Kraus operators that multiply the spin's coherence by a factor from −1 to 1."""
    kept = np.sqrt(np.clip((1 + coherence) / 2, 0, 1))
    flipped = np.sqrt(1 - kept**2)
    return [[[kept, 0], [0, kept]], [[flipped, 0], [0, -flipped]]]


def bath(theta: Any, time: float, pulses: float) -> list[Any]:
    """A Gaussian detuning with the correlation strength² exp(−|t| / memory), in Hz and seconds.

    The coherence is exp(−⟨φ²⟩ / 2), and the phase's variance is a double integral of that
    correlation over the train, whose pulses are time / pulses apart.
    """
    strength, memory = theta
    half_spacing = time / (2 * pulses * memory)
    sech = 2 * np.exp(-half_spacing) / (1 + np.exp(-2 * half_spacing))
    of_cells = 2 * pulses * (half_spacing - np.tanh(half_spacing))
    of_ends = (1 - np.cos(np.pi * pulses) * np.exp(-time / memory)) * (1 - sech) ** 2
    return dephasing(np.exp(-((2 * np.pi * strength * memory) ** 2) * (of_cells - of_ends)))


def hyperfine(theta: Any, tau: float, pulses: float, larmor: float, t2: float) -> list[Any]:
    """A nuclear spin 1/2 under an even number of pulses that are 2 tau apart.

    While the sensor is in |1>, the hyperfine components `parallel` and `perpendicular` add to the
    nucleus's Larmor frequency. All three are in Hz. The formula is that of Taminiau et al., Phys.
    Rev. Lett. 109, 137602.
    """
    parallel, perpendicular = theta
    shifted = np.sqrt((larmor + parallel) ** 2 + perpendicular**2)
    in_one = 2 * np.pi * shifted * tau
    in_zero = 2 * np.pi * larmor * tau
    along = (larmor + parallel) / shifted
    across = perpendicular / shifted
    # The nucleus turns by the same angle for both states of the sensor, but about different axes.
    cosine = np.cos(in_one) * np.cos(in_zero) - along * np.sin(in_one) * np.sin(in_zero)
    parting = across**2 * (1 - np.cos(in_one)) * (1 - np.cos(in_zero)) / (1 + cosine + 1e-15)
    overlap = 1 - parting * np.sin(pulses * np.arccos(np.clip(cosine, -1, 1)) / 2) ** 2
    return dephasing(overlap * np.exp(-2 * pulses * tau / t2))
