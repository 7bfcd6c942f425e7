"""A device of many qubits, seen as targets that each use only their own."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal, Protocol, TypeVar

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError

if TYPE_CHECKING:
    from metroloop.compiler.circuits.hardware import Capabilities, GateNoise, QubitNoise

Qubits = tuple[int, ...]
#: The value of `run.targets`.
Wanted = Literal["all"] | tuple[Qubits, ...]


def name_of(target: Sequence[int]) -> str:
    return f"qubit {target[0]}" if len(target) == 1 else f"pair {'-'.join(map(str, target))}"


@contextmanager
def naming(target: Sequence[int]) -> Iterator[None]:
    """An InputError from within says which target of a chip it concerns."""
    try:
        yield
    except InputError as error:
        if not target or name_of(target) in str(error):
            raise
        raise InputError(f"{name_of(target)}: {error}") from None


def targets_on(device: "Capabilities", wanted: Wanted, width: int) -> tuple[Qubits, ...]:
    """The qubits of each target, `width` of them, or an InputError if the device lacks one."""
    is_unlimited = device.qubits is None and not device.coupling
    if wanted == "all":
        if is_unlimited:
            raise InputError(
                f"run.targets: device '{device.name}' does not say which qubits \"all\" are; list "
                "them, or set its `qubits`"
            )
        return _all_targets(device, width)
    usable = set(device.usable)
    pairs = set(device.coupling or ())
    for target in wanted:
        if not (is_unlimited or usable.issuperset(target)):
            raise InputError(
                f"run.targets: device '{device.name}' does not offer {name_of(target)}; its "
                f"{len(usable)} qubit(s) are from {min(usable)} to {max(usable)}"
            )
        if width > 1 and device.coupling is not None and not pairs & {target, target[::-1]}:
            raise InputError(
                f"run.targets: device '{device.name}' has no working gate on {name_of(target)}"
            )
    return wanted


def _all_targets(device: "Capabilities", width: int) -> tuple[Qubits, ...]:
    """Each pair comes once, in the first direction in which the device lists it."""
    usable = set(device.usable)
    listed: Iterable[Qubits] = itertools.combinations(sorted(usable), width)
    if width > 1 and device.coupling is not None:
        listed = sorted(pair for pair in device.coupling if usable.issuperset(pair))
    found: dict[frozenset[int], Qubits] = {}
    for target in listed:
        found.setdefault(frozenset(target), target)
        if len(found) > limits.TARGETS:
            raise InputError(f'run.targets: "all" is above the limit of {limits.TARGETS:,} targets')
    if not found:
        raise InputError(f"run.targets: device '{device.name}' has no pair of coupled qubits")
    return tuple(found.values())


class Parts:
    """Cuts a chip into a small device for each target. The calibration is indexed once, so the
    time for one target does not grow with the chip."""

    def __init__(self, device: "Capabilities") -> None:
        self._device = device
        self._pairs = None if device.coupling is None else set(device.coupling)
        #: The calibration by an entry's first qubit. The general entries are under None.
        self._qubits: dict[int | None, list[QubitNoise]] = defaultdict(list)
        self._gates: dict[int | None, list[GateNoise]] = defaultdict(list)
        for qubit in device.calibration.qubits:
            self._qubits[qubit.qubit].append(qubit)
        for gate in device.calibration.gates:
            self._gates[gate.qubits[0] if gate.qubits else None].append(gate)

    def of(self, target: Qubits) -> "Capabilities":
        device = self._device
        keys = (None, *target)
        gates = (gate for key in keys for gate in self._gates[key])
        calibration = device.calibration.changed(
            qubits=tuple(entry for key in keys for entry in self._qubits[key]),
            gates=tuple(gate for gate in gates if set(target).issuperset(gate.qubits)),
        )
        coupling = None
        if self._pairs is not None:
            coupling = tuple(sorted(self._pairs & {target, target[::-1]}))
        return device.changed(
            qubits=target, probes=target, coupling=coupling, calibration=calibration
        )


class _Layered(Protocol):
    @property
    def layer(self) -> int | None: ...


_Item = TypeVar("_Item", bound=_Layered)


def in_layers(items: Iterable[_Item]) -> list[list[_Item]]:
    """Jobs or orders, in the groups that are played at once. One with no layer is played alone."""
    layers: dict[tuple[str, int], list[_Item]] = {}
    for place, item in enumerate(items):
        key = ("alone", place) if item.layer is None else ("layer", item.layer)
        layers.setdefault(key, []).append(item)
    return [*layers.values()]
