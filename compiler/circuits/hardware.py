"""What a device says about itself. These classes are also the wire protocol's greeting."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError, expected_names

Qubit = Annotated[int, Field(ge=0, lt=2**16)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Seconds = Annotated[float, Field(ge=0, le=1e9)]
_Mean = Annotated[float, Field(ge=0, le=1e9)]
_Lifetime = Annotated[float, Field(ge=1e-15)]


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
        return type(self)(**dict(self) | keys)


class QubitNoise(Validated):
    """`readout` is (P(read 1 given 0), P(read 0 given 1)). Without `qubit`, it holds for all.

    A qubit that is read by its light has `photons`: the mean count a shot given 0, and given 1.
    """

    qubit: Qubit | None = None
    readout: tuple[_Share, _Share] = (0.0, 0.0)
    t1: _Lifetime | None = None
    t2: _Lifetime | None = None
    photons: tuple[_Mean, _Mean] | None = None


class GateNoise(Validated):
    """`error` is the average gate infidelity, relaxation included. No `qubits` means all."""

    name: str
    qubits: tuple[Qubit, ...] = ()
    error: _Share = 0.0
    duration: _Seconds = 0.0


class Calibration(Validated):
    """A device's errors, with times in seconds. An entry for the gate `sense` is the slot's."""

    qubits: tuple[QubitNoise, ...] = ()
    gates: tuple[GateNoise, ...] = ()


class Capabilities(Validated):
    """What a device can run. The default is a noiseless device with any number of qubits.

    `qubits` is how many may be used, or their numbers; it caps the ancillas. `probes` pins the
    slot's qubits. `coupling` lists the (control, target) pairs of `two_qubit_gate`. Delays are
    multiples of `delay_step` seconds. If `slot_is_delay`, a slot lasts its job's `time`.
    With `repeat` the device reads the short form of long circuits, and with `reset` that gate.
    """

    name: Annotated[str, Field(max_length=200)] = "device"
    accepts: Literal["circuits", "testers"] = "circuits"
    qubits: Annotated[int, Field(ge=1, le=2**16)] | tuple[Qubit, ...] | None = None
    probes: tuple[Qubit, ...] = ()
    coupling: tuple[tuple[Qubit, Qubit], ...] | None = None
    two_qubit_gate: Literal["cx", "cz", "ecr"] = "cx"
    one_qubit_gates: Literal["u", "rz_sx"] = "u"
    delay_step: _Lifetime | None = None
    slot_is_delay: bool = False
    max_shots: Annotated[int, Field(ge=1)] = limits.SHOTS
    calibration: Calibration = Field(default_factory=Calibration)
    repeat: bool = False
    reset: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        usable = set(self.usable)
        if not usable or not usable >= set(self.probes) or len(set(self.probes)) < len(self.probes):
            raise InputError(f"the probes {self.probes} must be distinct and among the qubits")
        return self

    @property
    def usable(self) -> tuple[int, ...]:
        """The numbers of the qubits; for an unlimited device, more than any circuit needs."""
        if isinstance(self.qubits, tuple):
            return self.qubits
        if self.qubits is None and self.coupling:
            return tuple(sorted({qubit for pair in self.coupling for qubit in pair}))
        return tuple(range(self.qubits or max([15, *self.probes]) + 1))

    def with_gates(self, gates: list[GateNoise]) -> Self:
        """A copy whose calibration also has these entries."""
        calibration = self.calibration.changed(gates=(*self.calibration.gates, *gates))
        return self.changed(calibration=calibration)
