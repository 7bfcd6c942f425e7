"""A spin that senses an oscillating field under a train of π pulses."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.channels.base import Channel, Time, Value
from metroloop.compiler.problem.channels.rotations import Phase, coherence
from metroloop.compiler.problem.channels.times import Times
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.schema.keys import Number, Positive, Whole, within


class Decoupling(Channel):
    """exp(-i φ Z / 2) with φ = 2π ∫ ± θ cos(2π frequency t + phase) dt, for an amplitude θ in Hz.

    The sign starts at + and turns at each π pulse. Those fall at (k − ½) time / pulses, as in CPMG
    and XY8. Coherence falls as exp(-(time / (t2 pulses^scaling))^stretch). With no pulses it is a
    free precession, which has the t2 of one.
    """

    kind: ClassVar[str] = "decoupling"
    unit = "Hz"
    broadcasts_time = True
    needed = ("pulses", "frequency")

    time: Times
    pulses: Annotated[Whole, within(0)] | None = None
    frequency: Annotated[Number, within(0)] | None = None
    phase: Number = 0.0
    t2: Positive | None = None
    stretch: Positive = 1.0
    scaling: Number = 2 / 3

    @property
    def names(self) -> tuple[str, ...]:
        return ("amplitude",)

    def _encode(self, points: Array, time: Time) -> Expansion:
        assert time is not None
        assert self.pulses is not None
        assert self.frequency is not None
        seconds = filtered(time, self.pulses, self.frequency, self.phase)
        # A turn about z by 2π θ for these seconds.
        turned = Phase()._encode(points, 2 * np.pi * seconds)
        t2 = None if self.t2 is None else self.t2 * np.maximum(self.pulses, 1) ** self.scaling
        turned.coefficients[1:] *= coherence(time, t2, self.stretch)
        return turned

    def resonant_times(self, times: Array, keys: Mapping[str, Value]) -> Array:
        """The nearest times at which the pulses are an odd number of half periods apart."""
        channel = self._at(keys)
        with np.errstate(divide="ignore", invalid="ignore"):
            first = np.divide(np.asarray(channel.pulses), 2 * np.asarray(channel.frequency))
            resonant = first * (2 * np.floor(times / first / 2) + 1)
        return np.where(resonant > 0, resonant, times)


def filtered(time: Value, pulses: Value, frequency: Value, phase: Value) -> Value:
    """∫ ± cos(2π frequency t + phase) dt, in seconds. On resonance it is 2 time cos(phase) / π.

    Each pulse is the middle of a cell of length τ, over which the integral of ± exp(iωt) has the
    size 4 sin²(ωτ / 4) / ω. From cell to cell it turns by δ = ωτ − π, so the cells add up to a
    geometric series.
    """
    count = np.maximum(pulses, 1)
    spacing = time / count
    periods = frequency * spacing
    of_cell = spacing * np.sin(np.pi * periods / 2) * np.sinc(periods / 2)
    detuning = periods - np.floor(periods) - 0.5  # δ / 2π, from −1/2 to 1/2.
    of_series = count * np.sinc(count * detuning) / np.sinc(detuning)
    pulsed = of_cell * of_series * np.sin(phase + np.pi * (periods + (count - 1) * detuning))
    if not np.all(pulses):
        free = time * np.sinc(frequency * time) * np.cos(phase + np.pi * frequency * time)
        pulsed = np.where(pulses, pulsed, free)
    integral: Value = pulsed
    return integral
