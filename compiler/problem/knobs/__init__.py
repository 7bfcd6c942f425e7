"""The values that a job may choose from, for the time and for other keys of the channel."""

from metroloop.compiler.problem.knobs.axis import Axis, Range
from metroloop.compiler.problem.knobs.ranges import KnobRanges

__all__ = ["Axis", "KnobRanges", "Range"]
