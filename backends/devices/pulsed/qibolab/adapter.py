"""A round of jobs as one call of a platform's `execute`.

One call has one number of shots, so a job that needs more is played several times. It also has one
frequency for each drive, unless that is swept: jobs that differ in frequency alone make a sweep.
"""

import logging
import math
import signal
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qibolab import AcquisitionType, AveragingMode, Parameter, Sweeper

from metroloop.backends.adapter import Job, Outcomes
from metroloop.backends.chip import in_layers
from metroloop.backends.devices.pulsed.base import PulsedDevice
from metroloop.backends.devices.pulsed.instructions import GatePulse, Passage, Programme, Tone
from metroloop.backends.devices.pulsed.qibolab.sequences import NANOSECOND, NativeGates, sequence_of
from metroloop.backends.equal_shots import EqualShots
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.strategy import Slots

_log = logging.getLogger(__name__)
_SINGLE_SHOTS = {
    "acquisition_type": AcquisitionType.DISCRIMINATION,
    "averaging_mode": AveragingMode.SINGLESHOT,
}


class _Tuned(NamedTuple):
    """A layer of jobs: their programmes with no frequency in them, and each qubit's frequency."""

    jobs: Sequence[Job]
    programmes: tuple[Programme, ...]
    frequencies: dict[int, float]

    def bit_strings(self, shots: dict[int, Any]) -> Counter[str]:
        """From each qubit's shots. The first job's first qubit is the last character."""
        measured = [qubit for programme in self.programmes for qubit in programme.measured]
        rows = np.column_stack([np.asarray(shots[qubit]) > 0 for qubit in measured[::-1]])
        kinds, counts = np.unique(rows.astype(int), axis=0, return_counts=True)
        strings = ("".join(map(str, row)) for row in kinds.tolist())
        return Counter(dict(zip(strings, counts.tolist(), strict=True)))


class QibolabAdapter:
    def __init__(
        self,
        device: PulsedDevice,
        find_platform: Callable[[], Any],
        model: Model,
        slots: Slots,
        seed: int,
    ) -> None:
        # A platform takes these signals over as it is made, to disconnect on them.
        self._handlers = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)}
        self.platform = find_platform()
        self._was_connected = self.platform.is_connected
        self._filling = device.filling(model)
        self._seed = seed
        self.realised_time: list[float | None] | float | None = None
        try:
            self._gates = gates = NativeGates(self.platform)
            pulse_times = {q: gates.gate(q, "sx").duration * NANOSECOND for q in gates.names}
            self._offer = device.offer(pulse_times, slots, gates.coupling).changed(equal_shots=True)
        except Exception:
            self.close()
            raise
        if self._filling.name in ("x", "sx") and (time := model.channel.times[0]):
            self._warn_of_another_length(time)

    def _warn_of_another_length(self, time: float) -> None:
        for qubit in self._offer.usable:
            length = self._gates.gate(qubit, self._filling.name).duration
            if not math.isclose(length * NANOSECOND, time):
                _log.warning(
                    "channel.time: the pulse that is scanned lasts %g ns on qubit %d, not %g. Its "
                    "π amplitude is found all the same, but θ is then not its Rabi frequency",
                    length,
                    qubit,
                    time / NANOSECOND,
                )
                return

    def capabilities(self) -> Capabilities:
        return self._offer

    def run(self, job: Job) -> Outcomes:
        (counts,) = self.run_batch([job])
        self.realised_time = self._realised(job)
        return counts

    def run_batch(self, jobs: Sequence[Job]) -> list[Outcomes]:
        self.platform.connect()
        layers = [*map(self._tuned, in_layers(jobs))]
        groups, play = min(
            (_by_frequencies(layers), self._play_sequences),
            (_by_programmes(layers), self._play_sweep),
            key=lambda way: len(way[0]),
        )
        found: dict[Job, dict[str, int]] = {}
        for group in groups:
            submission = EqualShots.of([layer.jobs for layer in group])
            results = play(submission.repeated(group), submission.shots)
            found |= submission.counts(results, self._seed + group[0].jobs[0].id)
        self.realised_time = [*map(self._realised, jobs)]
        return [found[job] for job in jobs]

    def _realised(self, job: Job) -> float | None:
        if job.time is None or not self._filling.is_timed:
            return job.time
        parts = 2 if self._filling.name == "echo" else 1
        played = parts * self._gates.whole_samples(job.time / parts) * NANOSECOND
        return job.time if math.isclose(played, job.time) else played

    def _tuned(self, jobs: Sequence[Job]) -> _Tuned:
        programmes = []
        frequencies: dict[int, float] = {}
        for programme in map(self._filling.programme, jobs):
            frequencies |= {q: self._gates.frequency(q) + programme.shift for q in programme.qubits}
            frequencies |= _frequencies_of_tones(programme)
            programmes.append(_without_frequencies(programme))
        return _Tuned(jobs, tuple(programmes), frequencies)

    def _play_sequences(self, layers: list[_Tuned], shots: int) -> list[Counter[str]]:
        """Layers that agree on the frequency of each drive."""
        sequences = [sequence_of(self._gates, layer.programmes) for layer in layers]
        updates = {
            self._gates.drive(qubit): {"frequency": frequency}
            for layer in layers
            for qubit, frequency in layer.frequencies.items()
            if frequency != self._gates.frequency(qubit)
        }
        results = self.platform.execute(
            [sequence for sequence, _ in sequences],
            nshots=shots,
            updates=[updates],
            **_SINGLE_SHOTS,
        )
        return [
            layer.bit_strings({qubit: results[key] for qubit, key in acquisitions.items()})
            for layer, (_, acquisitions) in zip(layers, sequences, strict=True)
        ]

    def _play_sweep(self, layers: list[_Tuned], shots: int) -> list[Counter[str]]:
        """Layers whose programmes are all among those of the first. A qubit that a layer lacks is
        played as in the first, and its bits are left out."""
        first = layers[0]
        sequence, acquisitions = sequence_of(self._gates, first.programmes)
        sweepers = [
            Sweeper(
                parameter=Parameter.frequency,
                values=np.array([layer.frequencies.get(qubit, usual) for layer in layers]),
                channels=[self._gates.drive(qubit)],
            )
            for qubit, usual in first.frequencies.items()
        ]
        results = self.platform.execute([sequence], [sweepers], nshots=shots, **_SINGLE_SHOTS)
        return [
            layer.bit_strings(
                {qubit: results[key][:, point] for qubit, key in acquisitions.items()}
            )
            for point, layer in enumerate(layers)
        ]

    def close(self) -> None:
        """A platform that came connected stays so."""
        if not self._was_connected:
            self.platform.disconnect()
        for number, handler in self._handlers.items():
            if handler is not None and signal.getsignal(number) != handler:
                signal.signal(number, handler)


def _frequencies_of_tones(programme: Programme) -> dict[int, float]:
    instructions = [each for passage in programme.passages for each in passage.instructions]
    tones = [each for each in instructions if isinstance(each, Tone)]
    frequencies = {tone.qubit: tone.frequency for tone in tones if tone.frequency is not None}
    if frequencies and any(isinstance(each, GatePulse) for each in instructions):
        raise InputError(
            "a Qibolab drive has one frequency in a sequence, so gates cannot stand beside a tone "
            'at another; set strategy.prepare and strategy.measure to "none"'
        )
    return frequencies


def _without_frequencies(programme: Programme) -> Programme:
    passages = tuple(
        Passage(
            tuple(e._replace(frequency=None) if isinstance(e, Tone) else e for e in block), times
        )
        for block, times in programme.passages
    )
    return programme._replace(passages=passages, shift=0.0)


def _by_frequencies(layers: list[_Tuned]) -> list[list[_Tuned]]:
    """Groups in which each qubit has one frequency."""
    groups: list[tuple[dict[int, float], list[_Tuned]]] = []
    for layer in layers:
        for settled, group in groups:
            if all(settled.get(qubit, own) == own for qubit, own in layer.frequencies.items()):
                settled |= layer.frequencies
                group.append(layer)
                break
        else:
            groups.append((dict(layer.frequencies), [layer]))
    return [group for _, group in groups]


def _by_programmes(layers: list[_Tuned]) -> list[list[_Tuned]]:
    """Groups whose first layer has the programmes of all the others."""
    groups: dict[frozenset[Programme], list[_Tuned]] = defaultdict(list)
    for layer in sorted(layers, key=lambda layer: -len(layer.programmes)):
        own = frozenset(layer.programmes)
        groups[next((wider for wider in groups if wider >= own), own)].append(layer)
    return [*groups.values()]
