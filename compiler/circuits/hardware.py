"""What a device says about itself. These classes are also the wire protocol's greeting."""

import re
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    model_serializer,
    model_validator,
)

from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import SENSE, UNITARY, Gate, checked_gate
from metroloop.compiler.circuits.native import CX_RECIPES, RECIPE_TOLERANCE, Basis, miss_of_cx
from metroloop.compiler.errors import InputError, expected_names
from metroloop.compiler.testers.strategy import Slots

Qubit = Annotated[int, Field(ge=0, lt=limits.DEVICE_QUBITS)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Seconds = Annotated[float, Field(ge=0, le=1e9)]
_Mean = Annotated[float, Field(ge=0, le=1e9)]
_Lifetime = Annotated[float, Field(ge=1e-15)]
_Step = tuple[Literal["u", "unitary"], tuple[int, ...], tuple[float, ...]]
#: Enough for eight uses of the two-qubit gate, with a `u` on each qubit around each.
_RECIPE_GATES = 26
#: The qubits that an unlimited device is taken to have: more than any circuit needs.
_UNLIMITED_QUBITS = 16
#: Other names that labs and Qiskit have for our gates.
_ALIASES = {"cnot": "cx", "u3": "u", "u1": "rz", "p": "rz"}


def _gate_name(name: str) -> str:
    name = name.strip().lower()
    return _ALIASES.get(name, name)


class Validated(BaseModel):
    """Frozen, validated data from outside the process. A fault in it is an InputError."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            fault = error.errors()[0]
            # The names of a union's branches have no meaning for the user.
            path = [str(part) for part in fault["loc"] if not re.search(r"[-\[]", str(part))]
            where = ".".join(path) or type(self).__name__
            cause = fault.get("ctx", {}).get("error", fault["msg"])
            if fault["type"] == "extra_forbidden":
                where = str(fault["loc"][-1])
                cause = f"unknown key; {expected_names(where[:80], type(self).model_fields)}"
            raise InputError(f"{where:.200}: {cause}") from None

    def changed(self, **keys: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**self.given | keys)

    @property
    def given(self) -> dict[str, Any]:
        """The keys that were given a value."""
        return {k: value for k, value in self if k in self.model_fields_set and value is not None}


class _Entry(Validated):
    """A figure that is left out comes from the general entry, so it is not the same as a zero."""

    @model_serializer
    def _as_given(self) -> dict[str, Any]:
        return self.given


class QubitNoise(_Entry):
    """`readout` is (P(read 1 given 0), P(read 0 given 1)). Without `qubit`, it holds for all.

    A qubit that is read by its light has `photons`: the mean count a shot given 0, and given 1.
    """

    qubit: Qubit | None = None
    readout: tuple[_Share, _Share] = (0.0, 0.0)
    t1: _Lifetime | None = None
    t2: _Lifetime | None = None
    photons: tuple[_Mean, _Mean] | None = None


class GateNoise(_Entry):
    """`error` is the average gate infidelity, relaxation included. No `qubits` means all.

    The `duration` of `sx`, or of whichever one-qubit gate is driven, is the length of a pulse.
    """

    name: Annotated[str, AfterValidator(_gate_name)]
    qubits: tuple[Qubit, ...] = ()
    error: _Share = 0.0
    duration: _Seconds = 0.0


class Calibration(Validated):
    """A device's errors, with times in seconds. An entry for the gate `sense` is the slot's.

    That of a slot on two qubits may name the pair, as for a two-qubit gate, or each qubit alone.
    An entry for given qubits overrides the general one in the figures that it has.
    """

    qubits: tuple[QubitNoise, ...] = ()
    gates: tuple[GateNoise, ...] = ()


class Capabilities(Validated):
    """What a device can run. The default is a noiseless device with any number of qubits.

    `qubits` is how many may be used, or their numbers; it caps the ancillas. `probes` pins the
    slot's qubits. `coupling` lists the (control, target) pairs of `two_qubit_gate`. Delays are
    multiples of `delay_step` seconds. If `slot_is_delay`, a slot lasts its job's `time`.
    With `repeat` the device reads the short form of long circuits, and with `reset` that gate.
    With `x`, a device whose pulse is `sx` or `h` is sent a turn by π as one `x`.
    A `two_qubit_gate` "unitary" is any other, and `cx_recipe` then makes a CX of it and `u` gates.
    `max_circuits` is how many jobs of a round it takes at once, and with `equal_shots` it gives
    them all the same shots, playing a larger one several times. The clock of a `simulated` device
    is the duration that the run has spent. One that `corrects` its drive is asked in each job's
    knobs for the `shift` that cancels the estimate. An `exact` one is a simulator that obeys the
    problem and its calibration, so that no imperfection need be allowed for. A `collective`
    one plays `rx`, `rz`, `twist` and `sense` on all the probes of an ensemble at once, and
    answers with counts by the number of ones.
    """

    name: Annotated[str, Field(max_length=200)] = "device"
    accepts: Literal["circuits", "testers"] = "circuits"
    qubits: Annotated[int, Field(ge=1, le=limits.DEVICE_QUBITS)] | tuple[Qubit, ...] | None = None
    probes: tuple[Qubit, ...] = ()
    coupling: tuple[tuple[Qubit, Qubit], ...] | None = None
    two_qubit_gate: Literal["cx", "cz", "ecr", "unitary"] = "cx"
    one_qubit_gates: Basis = "u"
    delay_step: _Lifetime | None = None
    slot_is_delay: bool = False
    max_shots: Annotated[int, Field(ge=1)] = limits.SHOTS
    calibration: Calibration = Field(default_factory=Calibration)
    repeat: bool = False
    reset: bool = False
    cx_recipe: Annotated[tuple[_Step, ...], Field(max_length=_RECIPE_GATES)] = ()
    max_circuits: Annotated[int, Field(ge=1)] = 1
    simulated: bool = False
    corrects: bool = False
    exact: bool = False
    collective: bool = False
    x: bool = False
    equal_shots: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        usable = set(self.usable)
        if not usable or not usable >= set(self.probes) or len(set(self.probes)) < len(self.probes):
            raise InputError(f"the probes {self.probes} must be distinct and among the qubits")
        if (self.two_qubit_gate == UNITARY) != bool(self.cx_recipe):
            raise InputError('give a cx_recipe exactly when two_qubit_gate is "unitary"')
        if any(qubits not in ((0,), (1,), (0, 1)) for _, qubits, _ in self.cx_recipe):
            raise InputError("each gate of cx_recipe must be on [0], [1] or [0, 1]")
        if self.cx_recipe and not (miss := np.abs(miss_of_cx(self.cx)).max()) < RECIPE_TOLERANCE:
            raise InputError(f"cx_recipe misses a CX from qubit 0 to qubit 1 by {miss:.1e}")
        return self

    @property
    def cx(self) -> tuple[Gate, ...]:
        """A CX from qubit 0 to qubit 1, in `u` gates and the device's two-qubit gate."""
        return tuple(map(checked_gate, self.cx_recipe)) or CX_RECIPES[self.two_qubit_gate]

    @property
    def usable(self) -> tuple[int, ...]:
        """The numbers of the qubits; for an unlimited device, more than any circuit needs."""
        if isinstance(self.qubits, tuple):
            return self.qubits
        if self.qubits is None and self.coupling:
            return tuple(sorted({qubit for pair in self.coupling for qubit in pair}))
        return tuple(range(self.qubits or max([_UNLIMITED_QUBITS - 1, *self.probes]) + 1))

    def unused_by(self, slots: Slots) -> list[str]:
        """Warnings about what the device says of its slot that these slots cannot use."""
        words = []
        count = slots.probe_qubits
        if len(self.probes) > count:
            words.append(
                f"the device names the probes {list(self.probes)}, but the slot takes {count} "
                f"qubit(s), so it uses only {list(self.probes[:count])}"
            )
        widths = {len(entry.qubits) for entry in self.calibration.gates if entry.name == SENSE}
        if 2 in widths and slots.qubits_per_use != 2:
            words.append(
                f"the device's calibration of `{SENSE}` on a pair is not used, since a use of this "
                f"channel takes {slots.qubits_per_use} qubit(s)"
            )
        return words

    def with_gates(self, gates: list[GateNoise]) -> Self:
        """A copy whose calibration also has these entries."""
        calibration = self.calibration.changed(gates=(*self.calibration.gates, *gates))
        return self.changed(calibration=calibration)
