"""A known channel played into the slot with a device's own gates, as a demonstration."""

import itertools
from collections.abc import Iterator

import numpy as np

from metroloop.compiler.circuits.builder import Builder
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.circuits.dilation import dilation
from metroloop.compiler.circuits.hardware import Capabilities, GateNoise
from metroloop.compiler.circuits.synthesis import add_isometry
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.conventions import Array, qubits_for
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.model import Model
from metroloop.compiler.testers.strategy import Slots

_Qubits = tuple[int, ...]


class Injection:
    """Sets environment qubits aside next to each probe, and offers the rest in `capabilities`."""

    def __init__(self, device: Capabilities, model: Model, slots: Slots) -> None:
        self._device, self._slots = device, slots
        examples = [
            model.channel.kraus(point, time)
            for point in model.prior.draw(3, np.random.default_rng(0))
            for time in model.channel.times
        ]
        typical = max(examples, key=len)
        needed = qubits_for(len(dilation(typical, slots))) - slots.qubits_per_use
        options = list(self._arrangements(needed))
        if not options:
            raise InputError(
                f"device '{device.name}' has no room for {slots.probe_qubits} probe qubit(s) with "
                f"{needed} free neighbour(s) each, which injecting this channel takes"
            )
        room = slots.probe_qubits + slots.copies + 1
        self.capabilities, self.environments = max(
            options, key=lambda option: min(len(Target(option[0], slots.probe_qubits).layout), room)
        )
        entries = [entry for probe in self.environments for entry in self._noise(typical, probe)]
        self.capabilities = self.capabilities.with_gates(entries)

    def _arrangements(self, needed: int) -> Iterator[tuple[Capabilities, dict[_Qubits, _Qubits]]]:
        """Ways to place the probes, best qubits first, each with an environment of its own."""
        device, count, size = self._device, self._slots.probe_qubits, self._slots.qubits_per_use
        starts = [device.probes] if device.probes else [(q,) for q in Target(device, 1).layout[:8]]
        for start in starts:
            probes = Target(device.changed(probes=start), count).layout[:count]
            groups = [probes[use : use + size] for use in range(0, count, size)]
            choices = [list(self._chains(group, probes, needed))[:6] for group in groups]
            for chains in itertools.islice(itertools.product(*choices), 64):
                taken = [qubit for chain in chains for qubit in chain]
                if len(set(taken)) == len(taken):
                    free = tuple(qubit for qubit in device.usable if qubit not in taken)
                    offer = device.changed(probes=probes, qubits=free)
                    yield offer, dict(zip(groups, chains, strict=True))

    def _chains(self, group: _Qubits, avoid: _Qubits, needed: int) -> Iterator[_Qubits]:
        if not needed:
            yield ()
            return
        target = Target(self._device, 1)
        near = [q for q in self._device.usable if any(target.coupled(q, g) for g in group)]
        for qubit in [q for q in near if q not in avoid][:4]:
            for rest in self._chains((*group, qubit), (*avoid, qubit), needed - 1):
                yield (qubit, *rest)

    def gates(self, kraus: Array, probe: _Qubits) -> tuple[Gate, ...]:
        """Native gates that apply the channel to `probe` and leave it on the same qubits."""
        unitary, qubits = dilation(kraus, self._slots), (*probe, *self.environments[probe])
        if len(unitary) > 2 ** len(qubits):
            raise InputError("the channel has more Kraus operators at the truth than elsewhere")
        builder, logical = Builder(), tuple(range(len(probe)))
        add_isometry(builder, unitary[:, : 2 ** len(probe)], range(qubits_for(len(unitary))))
        # Ending on a slot makes the router bring the probe home.
        circuit = Circuit((*builder.gates(), Gate(SENSE, logical)), logical)
        local = self._device.changed(qubits=qubits, probes=probe, delay_step=None)
        return Target(local, len(probe)).place(circuit, None).gates[:-1]

    def _noise(self, kraus: Array, probe: _Qubits) -> list[GateNoise]:
        """The injected gates' errors, summed into one depolarizing error on the probe.

        Two-qubit depolarizing of infidelity e has infidelity 2e/3 on either qubit alone.
        """
        noise, result = Target(self._device, 1).noise, []
        for qubit in probe:
            own = [g for g in self.gates(kraus, probe) if qubit in g.qubits]
            entries = [(noise.of_gate(g.name, g.qubits), len(g.qubits)) for g in own]
            error = sum(entry.error * (1 if width == 1 else 2 / 3) for entry, width in entries)
            duration = sum(entry.duration for entry, _ in entries)
            result.append(
                GateNoise(name=SENSE, qubits=(qubit,), error=min(error, 0.5), duration=duration)
            )
        return result
