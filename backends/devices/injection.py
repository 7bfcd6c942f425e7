"""A known channel played into the slot with a device's own gates, as a demonstration."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from metroloop.backends.chip import Qubits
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

#: The channel is tried at this many points of the prior, to see how many Kraus operators it has.
_TRIAL_POINTS = 3
#: The search for a placement is kept short. It starts from this many of the best qubits,
_STARTS = 8
#: extends an environment by one of this many of the best neighbours,
_NEIGHBOURS = 4
#: keeps this many environments for each probe,
_CHAINS = 6
#: and tries this many combinations of those.
_COMBINATIONS = 64


class Injection:
    """Sets environment qubits aside next to each probe, and offers the rest in `capabilities`.

    They are reset between uses. On a device that cannot do that, each use has its own.
    """

    def __init__(self, device: Capabilities, model: Model, slots: Slots) -> None:
        self._device = device
        self._slots = slots
        examples = [
            model.channel.kraus(point, time)
            for point in model.prior.draw(_TRIAL_POINTS, np.random.default_rng(0))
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

    def _arrangements(self, needed: int) -> Iterator[tuple[Capabilities, dict[Qubits, Qubits]]]:
        """Ways to place the probes, best qubits first, each with an environment of its own."""
        device = self._device
        count = self._slots.probe_qubits
        size = self._slots.qubits_per_use
        best = [(qubit,) for qubit in self._target.layout[:_STARTS]]
        starts = [device.probes] if device.probes else best
        for start in starts:
            probes = Target(device.changed(probes=start), count).layout[:count]
            groups = [probes[use : use + size] for use in range(0, count, size)]
            choices = [list(self._chains(group, probes, needed))[:_CHAINS] for group in groups]
            for chains in itertools.islice(itertools.product(*choices), _COMBINATIONS):
                taken = [qubit for chain in chains for qubit in chain]
                if len(set(taken)) == len(taken):
                    free = tuple(qubit for qubit in device.usable if qubit not in taken)
                    offer = device.changed(probes=probes, qubits=free)
                    yield offer, dict(zip(groups, chains, strict=True))

    def _chains(self, group: Qubits, avoid: Qubits, needed: int) -> Iterator[Qubits]:
        """Ways to add so many qubits to the group, each next to one that is in it by then."""
        if not needed:
            yield ()
            return
        target = self._target
        free = [q for q in self._device.usable if q not in avoid]
        links = {q: beside for q in free if (beside := [g for g in group if target.coupled(q, g)])}
        for qubit in sorted(links, key=lambda q: target.error(q, links[q]))[:_NEIGHBOURS]:
            for rest in self._chains((*group, qubit), (*avoid, qubit), needed - 1):
                yield (qubit, *rest)

    def player(self, kraus: Array) -> Callable[[Qubits], tuple[Gate, ...]]:
        """For one circuit: a function that gives the gates of a probe's next use."""
        uses: Counter[Qubits] = Counter()
        gates = cache(lambda probe, turn: self._gates(kraus, probe, turn))

        def next_use(probe: Qubits) -> tuple[Gate, ...]:
            earlier = uses[probe]
            environment = self.environments[probe]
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

    def _gates(self, kraus: Array, probe: Qubits, turn: int) -> tuple[Gate, ...]:
        """Native gates that apply the channel to `probe`, with the `turn`-th environment."""
        unitary = dilation(kraus, self._slots)
        size = len(probe)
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

    def _noise(self, kraus: Array, probe: Qubits) -> list[GateNoise]:
        """The injected gates' errors, joined into one depolarizing error on the probe.

        Two-qubit depolarizing of infidelity e has infidelity 2e/3 on either qubit alone.
        """
        noise = self._target.noise
        result = []
        for qubit in probe:
            own = [g for g in self._gates(kraus, probe, 0) if qubit in g.qubits]
            entries = [(noise.of_gate(g.name, g.qubits), len(g.qubits)) for g in own]
            kept = math.prod(max(0, 1 - e.error * (2 if n == 1 else 4 / 3)) for e, n in entries)
            duration = sum(entry.duration for entry, _ in entries)
            result.append(
                GateNoise(name=SENSE, qubits=(qubit,), error=(1 - kept) / 2, duration=duration)
            )
        return result
