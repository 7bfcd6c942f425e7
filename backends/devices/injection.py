"""A known channel played into the slot with a device's own gates, as a demonstration."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from metroloop.compiler.circuits.builder import Builder
from metroloop.compiler.circuits.circuit import RESET, SENSE, Circuit, Gate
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
    """Sets environment qubits aside next to each probe, and offers the rest in `capabilities`.

    They are reset between uses. On a device that cannot do that, each use has its own.
    """

    def __init__(self, device: Capabilities, model: Model, slots: Slots) -> None:
        self._device, self._slots = device, slots
        examples = [
            model.channel.kraus(point, time)
            for point in model.prior.draw(3, np.random.default_rng(0))
            for time in model.channel.times
        ]
        typical = max(examples, key=len)
        self._per_use = qubits_for(len(dilation(typical, slots))) - slots.qubits_per_use
        needed = self._per_use * (1 if device.reset else slots.layers)
        self._target = Target(device, 1)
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
        starts = [device.probes] if device.probes else [(q,) for q in self._target.layout[:8]]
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
        target, free = self._target, [q for q in self._device.usable if q not in avoid]
        links = {q: beside for q in free if (beside := [g for g in group if target.coupled(q, g)])}
        for qubit in sorted(links, key=lambda q: target.error(q, links[q]))[:4]:
            for rest in self._chains((*group, qubit), (*avoid, qubit), needed - 1):
                yield (qubit, *rest)

    def player(self, kraus: Array) -> Callable[[_Qubits], tuple[Gate, ...]]:
        """For one circuit: a function that gives the gates of a probe's next use."""
        uses: Counter[_Qubits] = Counter()
        gates = cache(lambda probe, turn: self._gates(kraus, probe, turn))

        def next_use(probe: _Qubits) -> tuple[Gate, ...]:
            earlier, environment = uses[probe], self.environments[probe]
            uses[probe] += 1
            if earlier and self._device.reset:
                return (*(Gate(RESET, (qubit,)) for qubit in environment), *gates(probe, 0))
            if (earlier + 1) * self._per_use > len(environment):
                raise InputError(
                    f"device '{self._device.name}' has no `reset`, which repeating an injected "
                    "channel with noise takes; set strategy.repeats = 1, or use another backend"
                )
            return gates(probe, earlier if environment else 0)

        return next_use

    def _gates(self, kraus: Array, probe: _Qubits, turn: int) -> tuple[Gate, ...]:
        """Native gates that apply the channel to `probe`, with the `turn`-th environment."""
        unitary, size = dilation(kraus, self._slots), len(probe)
        if qubits_for(len(unitary)) > size + self._per_use:
            raise InputError("the channel has more Kraus operators at the truth than elsewhere")
        qubits = (*probe, *self.environments[probe][: (turn + 1) * self._per_use])
        logical = [*range(size), *range(size + turn * self._per_use, len(qubits))]
        builder = Builder()
        add_isometry(builder, unitary[:, : 2**size], logical[: qubits_for(len(unitary))])
        # Ending on a slot makes the router bring the probe home.
        circuit = Circuit((*builder.gates(), Gate(SENSE, tuple(range(size)))), (0,))
        local = self._device.changed(qubits=qubits, probes=qubits, delay_step=None)
        return Target(local, len(qubits)).place(circuit, None).gates[:-1]

    def _noise(self, kraus: Array, probe: _Qubits) -> list[GateNoise]:
        """The injected gates' errors, joined into one depolarizing error on the probe.

        Two-qubit depolarizing of infidelity e has infidelity 2e/3 on either qubit alone.
        """
        noise, result = self._target.noise, []
        for qubit in probe:
            own = [g for g in self._gates(kraus, probe, 0) if qubit in g.qubits]
            entries = [(noise.of_gate(g.name, g.qubits), len(g.qubits)) for g in own]
            kept = math.prod(max(0, 1 - e.error * (2 if n == 1 else 4 / 3)) for e, n in entries)
            duration = sum(entry.duration for entry, _ in entries)
            result.append(
                GateNoise(name=SENSE, qubits=(qubit,), error=(1 - kept) / 2, duration=duration)
            )
        return result
