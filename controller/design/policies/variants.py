"""Other testers that follow from a comb with no further search."""

from dataclasses import replace

import numpy as np

from metroloop.compiler.conventions import Array, dagger
from metroloop.compiler.testers.comb import Comb


def flipped(comb: Comb) -> Comb:
    """The same comb with every bit of its outcome flipped."""
    *earlier, measurement = comb.isometries
    return replace(comb, isometries=(*earlier, measurement[::-1].copy()))


def mirror_images(comb: Comb) -> list[Comb]:
    """The comb itself; for a lone qubit, the same with the opposite probe; and those `flipped`."""
    images = [comb]
    if comb.state.shape == (2,):
        up, down = comb.state
        opposite = np.array([[-down.conjugate()], [up.conjugate()]])
        images.append(replace(comb, isometries=(opposite, *comb.isometries[1:])))
    return [*images, *map(flipped, images)]


def sharpest(comb: Comb, mean: Array) -> Comb:
    """The same probe, measured in the eigenbasis of the state that the mean of J^⊗k predicts.

    The likeliest outcome is the first.
    """
    rows = comb.tester().amplitudes
    _, rising = np.linalg.eigh(rows @ mean @ dagger(rows))
    *earlier, measurement = comb.isometries
    return replace(comb, isometries=(*earlier, dagger(rising[:, ::-1]) @ measurement))
