"""A setting as the design names it, before the device's noise is folded in."""

from collections.abc import Sequence
from typing import NamedTuple

from metroloop.compiler.circuits.repetition import Gates
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.storable import storable


@storable
class Choice(NamedTuple):
    """So many uses in a row with these knobs, and the gates of the `control` between them.

    A control that begins with a reset is a whole tooth, which has its uses inside.
    """

    knobs: Knobs
    repeats: int = 1
    control: Gates = ()

    @property
    def exposure(self) -> float:
        return self.repeats * self.knobs.length


class Offer(NamedTuple):
    """Choices that differ only in their repeats, which rise."""

    knobs: Knobs
    repeats: Sequence[int]
    control: Gates = ()
