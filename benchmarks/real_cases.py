"""The lab starters on devices that do not obey their model. A case makes a bench for each seed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from altered_transmon import AlteredTransmon, Chevron, DragPairs, chevron_problem, drag_problem
from measure import as_printed

import metroloop as ml


class Trial(NamedTuple):
    """`truth` is asked after the run."""

    problem: ml.Problem
    adapter: Any
    truth: Callable[[], float]


@dataclass(frozen=True)
class Case:
    """Errors are given in `unit`, of this `size`; "%" is relative. Only a device that is
    `healthy` should never be doubtful, and must be honest even where it is."""

    trial: Callable[[int], Trial]
    unit: str
    size: float = 1.0
    healthy: bool = True


def _scaled_times(name: str, factor: float) -> list[float]:
    """The starter's waits for a qubit that lives longer by this factor, in whole ns."""
    return [round(time * factor * 1e9) / 1e9 for time in as_printed(name).channel.times]


def _on_emulator(starter: str, name: str, seed: int) -> Trial:
    from qibocal_runs import RANGES, detuning_of
    from quick_emulator import QUBITS, pi_amplitude, quick_platform

    qubit = QUBITS[name]
    factor = {"A": 1 / 40, "B": 1}[name]
    if starter == "ramsey":
        truth = detuning_of(name, seed)
        qubit = replace(qubit, detuning=truth)
        changes = {"prior.low": -RANGES[name], "prior.high": RANGES[name]}
        changes["channel.time"] = _scaled_times(starter, factor)
    elif starter == "t1":
        truth = qubit.t1 * 1e-9
        changes = {"prior.low": 10e-6 * factor, "prior.high": 500e-6 * factor}
        changes["channel.time"] = _scaled_times(starter, factor)
    else:
        truth = 1 / (2e-9 * qubit.duration * pi_amplitude(name))
        changes = {"channel.time": qubit.duration * 1e-9, "prior.low": 30e6, "prior.high": 180e6}
    device = ml.QibolabDevice(platform=quick_platform(qubit, seed))
    run = as_printed(starter, changes).changed({"device": device})
    return Trial(run, ml.open_device(run), lambda: truth)


@cache
def _willows_times() -> list[dict[str, float]]:
    """In Cirq's model the coherence falls at the rate 1 / 2 T1 + 1 / Tφ, and no drive is off."""
    from cirq_google import engine

    noise = engine.load_device_noise_properties("willow_pink")
    pairs = [(1e-9 * noise.t1_ns[q], 1e-9 * noise.tphi_ns[q]) for q in sorted(noise.t1_ns)]
    return [{"t1": t1, "echo": 1 / (0.5 / t1 + 1 / phi), "ramsey": 0.0} for t1, phi in pairs]


def _on_willow(starter: str, seed: int) -> Trial:
    number = seed % len(_willows_times())
    changes = {"device": ml.CirqDevice(processor="willow_pink", probe=number), "run.seed": seed}
    ranges = {"echo": {"prior.low": 5e-6}}
    run = as_printed(starter, ranges.get(starter)).changed(changes)
    return Trial(run, ml.open_device(run), lambda: _willows_times()[number][starter])


def _on_transmon(starter: str, seed: int, changes=None, readout=None, **faults: Any) -> Trial:
    """Each seed has a chip of its own. A fault that has a sign takes both in turn."""
    sign = (-1) ** seed
    signed = {key: sign * value for key, value in faults.pop("signed", {}).items()}
    truth = faults.pop("truth", None)
    if truth:
        truth = sign * np.random.default_rng([seed, 99]).uniform(*truth)
    device = ml.TransmonDevice(chip=seed, truth=truth, readout_error=readout)
    run = as_printed(starter, changes).changed({"device": device})
    adapter = AlteredTransmon(run, seed, faults.pop("tuneup", {}) | signed, **faults)
    return Trial(run, adapter, lambda: adapter.truth[0])


def _own(make_problem, make_adapter, seed: int) -> Trial:
    adapter = make_adapter(seed)
    return Trial(make_problem(), adapter, lambda: adapter.truth[0])


UNITS = {
    "ramsey": ("Hz", 1.0),
    "t1": ("%", 0.01),
    "echo": ("%", 0.01),
    "amplitude": ("%", 0.01),
    "rabi": ("Hz", 1.0),
    "spectroscopy": ("kHz", 1e3),
    "gate": ("mrad", 1e-3),
    "zz": ("Hz", 1.0),
    "cz": ("mrad", 1e-3),
}
_PULSES_OFF = {"x_error": 0.04, "sx_error": 0.04}
#: Three times the usual size of each fault. A DRAG coefficient of -2.8 turns an `sx` by 0.3 rad
#: about z, and a detuning of 2.5 MHz tilts the axis of a π pulse by as much.
_TRIPLED = {
    "warm": ({"transmon": {"warm": 0.06}}, ("ramsey", "t1", "amplitude")),
    "readout": ({"readout": (0.1, 0.15)}, ("ramsey", "t1", "amplitude")),
    "angle": ({"signed": {"x_error": 0.12, "sx_error": 0.12}}, ("ramsey", "t1", "echo")),
    "phase": ({"tuneup": {"drag": -2.8}}, ("ramsey",)),
    "loss": ({"loss": 0.045}, ("ramsey", "t1")),
    "axis": ({"signed": {"detuning": 2.5e6}}, ("amplitude",)),
    "bend": ({"transmon": {"compression": 3.0}}, ("amplitude",)),
}


def _transmon_case(starter: str, healthy: bool = True, **faults: Any) -> Case:
    return Case(partial(_on_transmon, starter, **faults), *UNITS[starter], healthy)


CASES = {
    **{
        f"{name}/{starter}": Case(partial(_on_emulator, starter, name), *UNITS[starter])
        for starter in ("ramsey", "amplitude", "t1")
        for name in "AB"
    },
    **{
        f"willow/{starter}": Case(partial(_on_willow, starter), *UNITS[starter])
        for starter in ("ramsey", "t1", "echo")
    },
    **{f"transmon/{starter}": _transmon_case(starter) for starter in UNITS},
    "bring-up/ramsey": _transmon_case("ramsey", signed=_PULSES_OFF, truth=(100e3, 200e3)),
    "bring-up/amplitude": _transmon_case("amplitude", signed={"detuning": 150e3}),
    "bring-up/fine": _transmon_case("gate", changes={"channel.angle": "pi"}),
    "bring-up/drag": Case(partial(_own, drag_problem, DragPairs), "× 0.001", 1e-3),
    "bring-up/1f": _transmon_case("ramsey", wander=2e3),
    "bring-up/chevron": Case(partial(_own, chevron_problem, Chevron), "× 1e-6", 1e-6),
    **{
        f"tripled/{fault}/{starter}": _transmon_case(starter, healthy=False, **keys)
        for fault, (keys, starters) in _TRIPLED.items()
        for starter in starters
    },
}
