"""Fitting circuits to a device: layout, routing, native gates and idle times."""

from collections.abc import Iterator, Sequence

import rustworkx

from metroloop.compiler.circuits.circuit import RESET, SENSE, Circuit, Gate, Stretch
from metroloop.compiler.circuits.hardware import Capabilities
from metroloop.compiler.circuits.native import in_native_gates, in_u_and_cx
from metroloop.compiler.circuits.noise import Noise
from metroloop.compiler.errors import InputError

#: The length of a layout: more qubits than any circuit needs.
_MOST_QUBITS = 16
#: To keep a layout quick on a large device, only so many of its qubits are considered, and only so
#: many links of each candidate for the first probe.
_CONSIDERED_QUBITS = 1024
_CONSIDERED_LINKS = 8
#: The router picks the swap that brings the qubits of this many coming CX gates closest.
_LOOKAHEAD = 8
#: The error counted for a figure that a qubit lacks and others have: worse than any that works.
_UNKNOWN = 0.5
#: The error counted for a probe with no ancilla beside it: less than for a broken qubit.
_CRAMPED = 0.2
#: About how many one-qubit and two-qubit gates a qubit meets in a round.
_ONE_QUBIT_GATES = 2
_TWO_QUBIT_GATES = 3
#: How many copies of a repeated block are fitted to the device. The middle one of the three then
#: stands for all but the first and the last.
_FITTED = 3
_LOGICAL = frozenset({"u", "cx", "delay", SENSE, RESET})


class Target:
    """A device's qubits in the order that circuits take them: the probes, then the best others.

    Routing is done here, block by block, because a general transpiler moves the probe between
    slots and cancels gates across them.
    """

    def __init__(self, capabilities: Capabilities, probe_qubits: int) -> None:
        self.capabilities = capabilities
        self.noise = Noise(capabilities)
        usable = set(capabilities.usable)
        pairs = capabilities.coupling
        self._pairs = None if pairs is None else {p for p in pairs if usable >= set(p)}
        calibration = capabilities.calibration
        #: The figures, and the gates, that are calibrated somewhere on the device.
        self._reported = {key for entry in calibration.qubits for key in entry.given}
        self._reported |= {entry.name for entry in calibration.gates if entry.error}
        self._cx = capabilities.cx
        self.layout = self._choose_layout(probe_qubits)
        if len(self.layout) < probe_qubits:
            raise InputError(
                f"the problem needs {probe_qubits} probe qubits, but device "
                f"'{capabilities.name}' has {len(self.layout)} connected qubits to offer"
            )
        self._is_plain = (
            self.layout == tuple(range(len(self.layout)))
            and pairs is None
            and (capabilities.one_qubit_gates, capabilities.two_qubit_gate) == ("u", "cx")
            and not capabilities.delay_step
        )

    def coupled(self, a: int, b: int) -> bool:
        return self._pairs is None or (a, b) in self._pairs or (b, a) in self._pairs

    def error(self, qubit: int, beside: Sequence[int]) -> float:
        """Roughly what a round loses on this qubit, with its best link to one of those `beside`."""
        device = self.capabilities
        noise = self.noise
        own = self.noise.of_qubit(qubit)

        def of_gate(name: str, qubits: tuple[int, ...]) -> float:
            entry = noise.of_gate(name, qubits)
            lacking = name in self._reported and "error" not in entry.model_fields_set
            return _UNKNOWN if lacking else entry.error

        lacking = len(self._reported & {"readout", "t1", "t2"} - own.given.keys())
        turns = sum(of_gate(name, (qubit,)) for name in device.one_qubit_gates.split("_"))
        link = min((of_gate(device.two_qubit_gate, (qubit, q)) for q in beside), default=0)
        return (
            sum(own.readout) / 2
            + _UNKNOWN * lacking
            + _ONE_QUBIT_GATES * turns
            + _TWO_QUBIT_GATES * link
        )

    def _choose_layout(self, probe_qubits: int) -> tuple[int, ...]:
        """Pick qubits greedily by their error, each coupled to one that was picked before."""
        if self.capabilities.collective:  # Its atoms have no places of their own.
            is_unlimited = self.capabilities.qubits is None
            return tuple(range(probe_qubits if is_unlimited else len(self.capabilities.usable)))

        def neighbours(qubit: int, among: Sequence[int]) -> list[int]:
            return [q for q in among if q != qubit and self.coupled(q, qubit)]

        def cost(qubit: int, beside: Sequence[int]) -> float:
            """With several probes, each should have an ancilla of its own next to it."""
            placed = len(layout)
            cramped = False
            if probe_qubits > 1 and placed < probe_qubits:
                # A probe needs room for its ancilla, and for the next probe unless it is the last.
                free = [q for q in neighbours(qubit, usable) if q not in layout]
                cramped = len(free) < (1 if placed == probe_qubits - 1 else 2)
            elif probe_qubits > 1 and placed < 2 * probe_qubits:
                cramped = not self.coupled(qubit, layout[placed - probe_qubits])
            return self.error(qubit, beside) + _CRAMPED * cramped

        usable = sorted(set(self.capabilities.usable))[:_CONSIDERED_QUBITS]
        layout = list(self.capabilities.probes[:probe_qubits])
        if not layout:
            linked = [q for q in usable if neighbours(q, usable)] or usable
            layout = [min(linked, key=lambda q: cost(q, neighbours(q, usable)[:_CONSIDERED_LINKS]))]
        while len(layout) < _MOST_QUBITS:
            options = [q for q in usable if q not in layout and neighbours(q, layout)]
            if not options:
                break
            layout.append(min(options, key=lambda q: cost(q, neighbours(q, layout))))
        return tuple(layout)

    def realised(self, time: float | None) -> float | None:
        """The interrogation time that the device will really wait."""
        step = self.capabilities.delay_step
        if time is None or not (step and self.capabilities.slot_is_delay):
            return time
        return max(1, round(time / step)) * step

    def refuse_unplayable(self, circuit: Circuit) -> None:
        """Raise an InputError if the device has too few qubits, or lacks a `reset` it needs."""
        if (needed := circuit.qubits[-1] + 1) > len(self.layout):
            raise InputError(
                f"the circuit needs {needed} qubits, but device '{self.capabilities.name}' "
                f"has {len(self.layout)} connected qubits to offer"
            )
        if RESET in circuit.names and not self.capabilities.reset:
            raise InputError(
                f"the circuit resets a qubit, but device '{self.capabilities.name}' "
                "does not declare `reset`"
            )

    def place(self, circuit: Circuit, time: float | None) -> Circuit:
        """The circuit as the device runs it. Its slots are always on the same physical qubits."""
        self.refuse_unplayable(circuit)
        if not circuit.names <= _LOGICAL:
            rewritten = [Stretch(tuple(in_u_and_cx(block)), n) for block, n in circuit.stretches]
            circuit = Circuit.of_stretches(rewritten, circuit.measured)
        if self._is_plain:
            return circuit
        short, omitted = _shortened(circuit)
        gates, measured = self._routed(short, circuit.qubits[-1] + 1)
        scheduled = self._scheduled(self._native(gates), time)
        return Circuit.of_stretches(_restored(scheduled, omitted), measured)

    def place_block(
        self, block: tuple[Gate, ...], qubits: int, time: float | None
    ) -> tuple[Gate, ...]:
        """A part of a circuit on so many qubits, fitted so that any other such part can follow.

        It begins and ends with each of those qubits at its own site, and all at the same time.
        """
        if self._is_plain:
            return block
        fence = Gate(SENSE, tuple(range(qubits)))  # The router brings a slot's qubits home.
        *gates, _ = self._routed(Circuit((*in_u_and_cx(block), fence), ()), qubits)[0]
        return self._scheduled(self._native(gates), time, together=self.layout[:qubits])

    def are_connected(self, qubits: int) -> bool:
        """Whether gates among the first so many qubits of the layout need no others."""
        try:
            return qubits <= len(self.layout) and len(self._graph(qubits)) == qubits
        except InputError:
            return False

    def _native(self, gates: list[Gate]) -> list[Gate]:
        device = self.capabilities
        return in_native_gates(gates, device.one_qubit_gates, self._cx, self._pairs, has_x=device.x)

    def _graph(self, needed: int) -> "rustworkx.PyGraph[None, None]":
        """The couplings among the first qubits of the layout, with more if it takes that."""
        for count in range(needed, len(self.layout) + 1):
            graph: rustworkx.PyGraph[None, None] = rustworkx.PyGraph()
            graph.add_nodes_from([None] * count)
            qubits = self.layout[:count]
            pairs = [(a, b) for a in range(count) for b in range(a)]
            graph.add_edges_from_no_data(
                [(a, b) for a, b in pairs if self.coupled(qubits[a], qubits[b])]
            )
            if rustworkx.is_connected(graph):
                return graph
        raise InputError(f"the probes {self.capabilities.probes} are not connected to each other")

    def _routed(self, circuit: Circuit, needed: int) -> tuple[list[Gate], tuple[int, ...]]:
        """The gates on physical qubits, with swaps where a CX needs them, and the measured qubits.

        `site[q]` is the place in the layout that holds the circuit's qubit q. The probes are
        swapped back to their own places before each slot.
        """
        graph = self._graph(needed)
        distance = rustworkx.distance_matrix(graph).tolist()
        site = list(range(len(graph)))
        gates: list[Gate] = []
        probes = {q: q for gate in circuit.gates if gate.name == SENSE for q in gate.qubits}
        pairs = [gate.qubits for gate in reversed(circuit.gates) if gate.name == "cx"]

        def swapped(a: int, b: int) -> list[int]:
            return [b if s == a else a if s == b else s for s in site]

        def swap(a: int, b: int) -> None:
            site[:] = swapped(a, b)
            a, b = self.layout[a], self.layout[b]
            gates.extend([Gate("cx", (a, b)), Gate("cx", (b, a)), Gate("cx", (a, b))])

        def future_distance(move: tuple[int, int]) -> float:
            after = swapped(*move)
            return float(sum(distance[after[a]][after[b]] for a, b in pairs[-_LOOKAHEAD:]))

        for name, qubits, params in circuit.gates:
            if name == SENSE and any(site[q] != q for q in probes):
                home = {site[q]: q for q in probes}
                for move in rustworkx.graph_token_swapper(graph, home, seed=0):
                    swap(*move)
            elif name == "cx":
                while (gap := distance[site[qubits[0]]][site[qubits[1]]]) > 1:
                    ends = site[qubits[0]], site[qubits[1]]
                    closer = [
                        (end, step)
                        for end, other in (ends, ends[::-1])
                        for step in sorted(graph.neighbors(end))
                        if distance[step][other] < gap
                    ]
                    swap(*min(closer, key=future_distance))
                pairs.pop()
            gates.append(Gate(name, tuple(self.layout[site[q]] for q in qubits), params))
        return gates, tuple(self.layout[site[q]] for q in circuit.measured)

    def _scheduled(
        self, gates: list[Gate], time: float | None, together: Sequence[int] = ()
    ) -> tuple[Gate, ...]:
        """Write every wait as a delay, so that the device and the likelihood agree on it.

        Qubits that go `together` are in use from the start, and all wait for the end.
        """
        step = self.capabilities.delay_step
        if not step:
            return tuple(gates)
        clock = dict.fromkeys(together, 0.0)
        result: list[Gate] = []

        def wait(qubits: Sequence[int], until: float) -> None:
            for qubit in qubits:
                # A qubit that has had no gate yet is in |0> and does not decay.
                if qubit in clock and (steps := round((until - clock[qubit]) / step)) > 0:
                    result.append(Gate("delay", (qubit,), (steps * step,)))
                clock[qubit] = until

        layer: set[int] = set()
        for gate in gates:
            if layer and not (gate.name == SENSE and layer.isdisjoint(gate.qubits)):
                wait(list(clock), max(clock.values()))
                layer.clear()
            if gate.name != SENSE:
                start = max(clock.get(qubit, 0.0) for qubit in gate.qubits)
                wait(gate.qubits, start)
                duration = self.noise.of_gate(gate.name, gate.qubits).duration
                clock |= dict.fromkeys(gate.qubits, start + duration)
                result.append(gate)
                continue
            if not layer:
                start = max(clock.values(), default=0.0)
                wait(list(clock), start)
            result.append(gate)
            end = start + self.noise.slot_duration(gate.qubits, time)
            clock |= dict.fromkeys(gate.qubits, end)
            layer.update(gate.qubits)
        if layer or together:
            wait(list(clock), max(clock.values()))
        return tuple(result)


def _shortened(circuit: Circuit) -> tuple[Circuit, list[tuple[int, int, int]]]:
    """The circuit with few repeats of each block that needs no routing, and what that omits.

    Each omission is (start, stop, times): the gates from use number `start` up to use number `stop`
    are to be played `times` times.
    """
    kept = []
    omitted = []
    uses = 0
    for block, times in circuit.stretches:
        each = sum(gate.name == SENSE for gate in block)
        if times > _FITTED and block[0].name == SENSE and all(gate.name != "cx" for gate in block):
            omitted.append((uses + each, uses + 2 * each, times - _FITTED + 1))
            times = _FITTED
        kept.append(Stretch(block, times))
        uses += each * times
    return Circuit.of_stretches(kept, circuit.measured) if omitted else circuit, omitted


def _restored(gates: tuple[Gate, ...], omitted: list[tuple[int, int, int]]) -> Iterator[Stretch]:
    """The inverse of `_shortened`, for the gates that were fitted to the device meanwhile."""
    uses = [number for number, gate in enumerate(gates) if gate.name == SENSE]
    done = 0
    for start, stop, times in omitted:
        yield Stretch(gates[done : uses[start]])
        yield Stretch(gates[uses[start] : uses[stop]], times)
        done = uses[stop]
    yield Stretch(gates[done:])
