"""A backend's own gate as the slot: the qubits that have it, and its error there."""

import logging

from metroloop.backends.chip import Qubits
from metroloop.backends.devices.qiskit.description import BROKEN
from metroloop.compiler.circuits.hardware import Capabilities, GateNoise
from metroloop.compiler.circuits.target import Target
from metroloop.compiler.errors import InputError
from metroloop.compiler.testers.strategy import Slots

_log = logging.getLogger(__name__)


def with_gate_as_slot(
    device: Capabilities, name: str, entries: list[GateNoise], slots: Slots
) -> Capabilities:
    """The device with its probes on qubits that have the gate `name`, if they can be moved there.
    `entries` hold that gate's calibration wherever it exists, under the name `sense`.

    A CX or an ECR exists in one direction only, so the order of a pair of probes matters.
    """
    device = device.with_gates(entries)
    if any(not entry.qubits for entry in entries):  # The gate exists everywhere.
        return device
    usable = set(device.usable)
    places = [e.qubits for e in entries if e.error < BROKEN and usable.issuperset(e.qubits)]
    target = Target(device, slots.probe_qubits)
    size = slots.qubits_per_use
    probes = target.layout[: slots.probe_qubits]
    uses = [probes[start : start + size] for start in range(0, len(probes), size)]
    if not (lacking := [use for use in uses if use not in places]):
        return device
    places.sort(key=lambda place: sum(target.error(q, _others(place, q)) for q in place))
    if better := _placed((), places, target, slots.probe_qubits):
        return device.changed(probes=better)
    nearby = [list(place) for place in places if not set(place).isdisjoint(lacking[0])]
    _log.warning(
        "device.probe: %s has no working '%s' on %s in that order, so hardware will refuse it and "
        "a simulator will not play its error. Nearby it has one on: %s",
        device.name,
        name,
        list(lacking[0]),
        ", ".join(map(str, nearby)) or "none",
    )
    return device


def _others(place: Qubits, qubit: int) -> Qubits:
    return tuple(other for other in place if other != qubit)


def _placed(taken: Qubits, places: list[Qubits], target: Target, count: int) -> Qubits:
    """`taken`, extended by the first `places` that make `count` connected probes; or none.

    Qubits that the user pinned keep their positions.
    """
    if len(taken) == count:
        return taken
    pinned = target.capabilities.probes
    for place in places:
        probes = (*taken, *place)
        keeps_pinned = probes[: len(pinned)] == pinned[: len(probes)]
        is_connected = not taken or any(target.coupled(a, b) for a in taken for b in place)
        fits = keeps_pinned and is_connected and set(taken).isdisjoint(place)
        if fits and (found := _placed(probes, places, target, count)):
            return found
    return ()


def with_gate_on_targets(
    device: Capabilities, name: str, entries: list[GateNoise], targets: tuple[Qubits, ...]
) -> Capabilities:
    """As `with_gate_as_slot`, but a chip's targets cannot be moved, so each must have the gate."""
    places = {entry.qubits for entry in entries}
    if () not in places and (lacking := [target for target in targets if target not in places]):
        raise InputError(
            f"run.targets: {device.name} has no '{name}' on {list(lacking[0])} in that order"
        )
    return device.with_gates(entries)
