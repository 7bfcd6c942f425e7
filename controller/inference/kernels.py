"""The error bar of a gate in one compiled pass over the particles, since every job carries it."""

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.jit import reordering_kernel


@reordering_kernel
def fill_gate_variances(variances: Array, thetas: Array, weights: Array, centre: Array) -> None:
    """The weighted mean of (θ_a − centre_a)² for each of a gate's three parameters.

    `thetas` holds x, y and z of each particle in turn. θ and θ + π θ/|θ| are the same gate, so each
    particle is taken at the coordinates that are nearest to `centre`, as in `Rotations.canonical`.
    """
    centre_x, centre_y, centre_z = centre[0], centre[1], centre[2]
    sum_x = sum_y = sum_z = 0.0
    for j in range(len(weights)):
        x, y, z = thetas[3 * j], thetas[3 * j + 1], thetas[3 * j + 2]
        # The addend keeps the identity gate, which has no axis, from a division by zero.
        per_length = 1 / np.sqrt(x * x + y * y + z * z + 1e-300)
        along_axis = ((centre_x - x) * x + (centre_y - y) * y + (centre_z - z) * z) * per_length
        stretch = 1 + np.pi * np.rint(along_axis * (1 / np.pi)) * per_length
        sum_x += weights[j] * (stretch * x - centre_x) ** 2
        sum_y += weights[j] * (stretch * y - centre_y) ** 2
        sum_z += weights[j] * (stretch * z - centre_z) ** 2
    variances[0], variances[1], variances[2] = sum_x, sum_y, sum_z
