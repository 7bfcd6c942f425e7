"""What a simulated device really is: a value for each of the controller's unknowns."""

import numpy as np

from metroloop.backends.chip import Qubits
from metroloop.backends.devices.base import Device
from metroloop.backends.devices.simulator import SimulatedDevice
from metroloop.compiler.conventions import Array
from metroloop.compiler.problem.channels.base import Channel
from metroloop.compiler.problem.costs import MSE
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.nuisance import DRIFT, PHOTONS, READOUT

#: The device's keys that hold the true value of a nuisance.
DEVICE_KEYS = {DRIFT: "drift", READOUT: "readout_error", PHOTONS: "photons"}
#: Set the random numbers of a simulated device's nuisances and targets apart from all others.
_NUISANCE_STREAM = 104
_TARGET_STREAM = 106


def seed_of(target: Qubits, seed: int) -> int:
    """All that is drawn for one target of a chip has a seed of its own."""
    state = np.random.SeedSequence([seed, _TARGET_STREAM, len(target), *target])
    return int(state.generate_state(1)[0])


def drawn_nuisances(model: Model, seed: int) -> Array:
    """A point from the prior. The device draws the encoded parameters itself, so they are NaN here
    unless they are correlated with a nuisance."""
    rng = np.random.default_rng([seed, _NUISANCE_STREAM])
    point = np.full(model.joint.size, np.nan)
    for prior, columns in model.parameters.parts:
        if prior is not model.prior:
            point[columns] = prior.draw(1, rng)[0]
    return point


def simulated(
    device: Device, model: Model, channel: Channel, point: Array, room: Array | None = None
) -> tuple[Device, Model]:
    """The device and its model, with each nuisance at its stated value, or else at the point's.

    `channel` is as the user stated it. A stated value that is further from the point than `room`
    gives way.
    """
    for key, columns in model.columns.items():
        own = DEVICE_KEYS.get(key)
        value = point[columns]
        if own and not (own in device.keyed() and device.is_simulated):
            continue
        if key == READOUT and not plays_the_channel(device):
            continue  # It has a readout of its own.
        if device.is_stated(own) if own else channel.states(key):
            stated = getattr(device, own) if own else channel.value_of(key)
            if room is None or np.all(np.abs(stated - value) <= room[columns]):
                continue
        if own:
            device = device.replace(**{own: value})
        else:
            channel = channel.with_values({key: value[0]})
    if model.joint is model.prior and model.parameters.theta_is_encoded:
        return device, model
    # The device knows only the encoded parameters, which the cost may not be made for.
    cost = model.cost if model.parameters.theta_is_encoded else MSE()
    return device, Model(channel, model.prior, cost, knobs=model.knobs)


def plays_the_channel(device: Device) -> bool:
    """Whether the device is a bundled simulator, with the problem's channel in its slot."""
    return isinstance(device, SimulatedDevice) and getattr(device, "injects", True)


def with_correlated_truth(device: Device, model: Model, point: Array) -> Device:
    """A simulator that would draw its own truth gets the one that was drawn with the nuisances."""
    encoded = point[model.parameters.encoded]
    if np.isnan(encoded[0]) or device.truth or not plays_the_channel(device):
        return device
    return device.replace(truth=encoded)


def true_point(model: Model, device: Device, channel: Channel) -> Array:
    """The values that a simulator plays for the model's nuisances, and NaN for all else."""
    point = np.full(model.joint.size, np.nan)
    for key, columns in model.columns.items():
        value = None
        if key in DEVICE_KEYS:
            value = getattr(device, DEVICE_KEYS[key], None)
        elif key in channel.settable():
            value = channel.value_of(key)
        # A drift may be stated in per cent, and a readout with more values than its prior has.
        values = np.ravel(np.nan if value is None else value)
        if values.dtype.kind == "f" and len(values) in (1, len(point[columns])):
            point[columns] = values
    return point
