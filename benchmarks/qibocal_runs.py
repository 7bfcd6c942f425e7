"""The real Qibocal on the emulated qubits, with each of the settings that it might be given."""

import itertools
import logging
import warnings
from dataclasses import replace

import numpy as np
from quick_emulator import QUBITS, pi_amplitude, quick_platform

SHOTS = 10_000
#: In Hz: how far the drive may be from each qubit. Both tools are told this much.
RANGES = {"A": 2e6, "B": 250e3}


def detuning_of(name: str, seed: int) -> float:
    return RANGES[name] * np.random.default_rng([seed, 99]).uniform(-0.9, 0.9)


def _fitted(protocol_name: str, platform, **parameters):
    from qibocal import protocols

    logging.disable(logging.WARNING)
    protocol = getattr(protocols, protocol_name)
    with warnings.catch_warnings(action="ignore"):
        data, _ = protocol.acquisition(
            protocol.parameters_type.load(parameters), platform=platform, targets=[0]
        )
        return protocol.fit(data)[0]


def frequency(name: str, seed: int, *, span: float, points: int, offset: float) -> float:
    """The error in Hz. The waits end at `span` × T2, and the drive is raised by `offset` ranges."""
    qubit = replace(QUBITS[name], detuning=detuning_of(name, seed))
    step = round(span * qubit.t2 / points)
    found = _fitted(
        "ramsey",
        quick_platform(qubit, seed),
        delay=(0, step * points, step),
        detuning=offset * RANGES[name],
        nshots=SHOTS // points,
    )
    return found.frequency[0][0] - qubit.frequency


def lifetime(name: str, seed: int, *, span: float, points: int) -> float:
    """The relative error. The waits end at `span` × T1."""
    qubit = QUBITS[name]
    step = round(span * qubit.t1 / (points - 1))
    found = _fitted(
        "t1",
        quick_platform(qubit, seed),
        delay_before_readout_start=0,
        delay_before_readout_end=step * points,
        delay_before_readout_step=step,
        nshots=SHOTS // points,
    )
    return found.t1[0][0] / qubit.t1 - 1


def amplitude(name: str, seed: int, *, span: float, flips: int = 0, excess: float = 0.0) -> float:
    """The relative error of `rabi_amplitude` up to `span` π. With `flips`, that gets 30% of the
    shots, and `flipping` goes on from its result with pulses that are stronger by `excess`."""
    qubit = QUBITS[name]
    points = 12 if flips else 20
    platform = quick_platform(qubit, seed)
    shots = 3 * SHOTS // 10 if flips else SHOTS
    step = span * qubit.amplitude / points
    scan = {"min_amp": step, "max_amp": step * (points + 0.5), "step_amp": step}
    found = _fitted("rabi_amplitude", platform, nshots=shots // points, **scan).amplitude[0][0]
    if flips:
        platform.update({"native_gates.single_qubit.0.RX.0.1.amplitude": float(found)})
        step = max(flips // 20, 1)
        found = _fitted(
            "flipping",
            platform,
            nflips_max=flips,
            nflips_step=step,
            delta_amplitude=excess * found,
            nshots=(SHOTS - shots) // (flips // step),
        ).amplitude[0][0]
    return found / pi_amplitude(name) - 1


def _grid(**choices):
    return [dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values())]


#: By task: its error, and the settings to try. Their ranges are chosen with the truth known.
PROTOCOLS = {
    "frequency": (frequency, _grid(span=(1, 1.5, 2, 3), points=(40, 60, 100), offset=(1.3,))),
    "T1": (lifetime, _grid(span=(3, 5, 8, 12), points=(6, 10, 25, 50))),
    "π amplitude": (
        amplitude,
        _grid(span=(2, 3)) + _grid(span=(1.7,), flips=(20, 40, 80), excess=(0.03, 0.06, 0.12)),
    ),
}


def error(task: str, name: str, settings: dict, seed: int) -> float:
    """NaN if the fit failed."""
    try:
        return PROTOCOLS[task][0](name, seed, **settings)
    except (KeyError, ValueError):
        return np.nan
