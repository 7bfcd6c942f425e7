"""What happens in a slot: the knobs of each use, how many there are, and what comes between."""

from typing import NamedTuple, TypeAlias

from metroloop.compiler.storable import storable


@storable
class Knobs(NamedTuple):
    """The keys of the channel that are set anew for each job.

    `time` is in seconds, and None for a channel that has none. `others` holds the name and the
    value of each further key. Only the channel, the price and the device look inside.
    """

    time: float | None
    others: tuple[tuple[str, float], ...] = ()

    @property
    def length(self) -> float:
        """The length of one use: its time, or 1 for a channel that has none."""
        return 1.0 if self.time is None else self.time


@storable
class Link(NamedTuple):
    """`times` more uses, each after the channel whose transfer matrix has the bytes `between`."""

    between: bytes
    times: int


@storable
class Tooth(NamedTuple):
    """A first use and those of each link, between encoding and decoding; all that `times` over.

    It is a channel on a logical qubit, whose coefficients are linear in those of the probe's
    channel. `coupling` holds the bytes of that matrix.
    """

    coupling: bytes
    links: tuple[Link, ...] = ()
    times: int = 1

    @property
    def uses(self) -> int:
        """The number of uses in one tooth."""
        return 1 + sum(link.times for link in self.links)


@storable
class Setting(NamedTuple):
    """A first use, and then those of each link. An `empty` slot has no use at all.

    A slot with `teeth` has only their uses, and its input and output are their logical qubit.
    """

    knobs: Knobs
    links: tuple[Link, ...] = ()
    empty: bool = False
    teeth: tuple[Tooth, ...] = ()

    @property
    def time(self) -> float | None:
        return self.knobs.time

    @property
    def repeats(self) -> int:
        if self.teeth:
            return sum(tooth.uses * tooth.times for tooth in self.teeth)
        return 0 if self.empty else 1 + sum(link.times for link in self.links)

    @property
    def exposure(self) -> float:
        """The time in the channel; for a channel with no time, the number of uses."""
        return self.repeats * self.knobs.length


#: Bare knobs stand for one use with them, and a bare time for one use of that length.
SettingLike: TypeAlias = Setting | Knobs | float | None


def as_setting(setting: SettingLike) -> Setting:
    if isinstance(setting, Setting):
        return setting
    return Setting(setting if isinstance(setting, Knobs) else Knobs(setting))
