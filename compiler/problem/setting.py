"""What happens in a slot: how long each use lasts, how many there are, and what comes between."""

from typing import NamedTuple, TypeAlias


class Link(NamedTuple):
    """`times` more uses, each after the channel whose transfer matrix has the bytes `between`."""

    between: bytes
    times: int


class Setting(NamedTuple):
    """A first use for `time`, and then those of each link. An `empty` slot has no use at all."""

    time: float | None
    links: tuple[Link, ...] = ()
    empty: bool = False

    @property
    def repeats(self) -> int:
        return 0 if self.empty else 1 + sum(link.times for link in self.links)

    @property
    def exposure(self) -> float:
        """The time in the channel; for a channel with no time, the number of uses."""
        return self.repeats * (1.0 if self.time is None else self.time)


#: A bare time stands for one use of that length.
SettingLike: TypeAlias = Setting | float | None


def as_setting(setting: SettingLike) -> Setting:
    return setting if isinstance(setting, Setting) else Setting(setting)
