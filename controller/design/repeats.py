"""The ways to fill a slot with many uses: in a row on the probe, or in teeth that correct errors.

Either way the slot is one channel, which the one-copy solver serves.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np

from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate
from metroloop.compiler.circuits.compilation import compile_comb, verified_tester, with_fewer_pulses
from metroloop.compiler.circuits.correction.folding import folded_tooth
from metroloop.compiler.circuits.correction.teeth import (
    corrected,
    placed_teeth,
    qubits_of,
    shortened,
    uses_of,
)
from metroloop.compiler.circuits.dilation import completed
from metroloop.compiler.circuits.native import FIXED_PULSES
from metroloop.compiler.circuits.noise import QUIET
from metroloop.compiler.circuits.repetition import Gates, folded, lengthened, placed
from metroloop.compiler.conventions import Array, dagger, hermitian_basis
from metroloop.compiler.problem.expansion import Expansion
from metroloop.compiler.problem.setting import Knobs, Link, Setting, Tooth
from metroloop.compiler.problem.transfer import choi_basis, in_a_row, in_teeth
from metroloop.compiler.testers.comb import Comb
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.design.known_noise import KnownNoise

#: Room for the link of every time, and for the controls of recent rounds.
_LINKS_KEPT = 2 * limits.TIMES
#: Room for the teeth of one round's offers.
_TEETH_KEPT = 32


class Repeats(ABC):
    def __init__(self, device: KnownNoise) -> None:
        self._device = device
        self._target = device.target
        self._slots = device.slots
        self._noise = device.noise or QUIET

    @abstractmethod
    def setting(self, choice: Choice) -> Setting:
        """The whole slot, with the noise of its controls."""

    @abstractmethod
    def ladder(
        self, once: Expansion, knobs: Knobs, control: Gates, repeats: Array
    ) -> tuple[Array, Array]:
        """For the screening: the slot's (repeats, terms, points) coefficients, and their basis."""

    @abstractmethod
    def experiment(self, comb: Comb, choice: Choice) -> Experiment:
        """The comb around the slot, compiled and fitted to the device."""

    def sizes(self, ancillas: Sequence[int]) -> Sequence[int]:
        """The numbers of ancillas for a tester around the slot, given those that are due."""
        return ancillas


class PlainRepeats(Repeats):
    """The probe goes from one use to the next, through any one-qubit gates."""

    def __init__(self, device: KnownNoise) -> None:
        super().__init__(device)
        self._links: dict[tuple[Gates, float | None], bytes] = {}

    def _between(self, control: Gates, knobs: Knobs) -> bytes:
        """A link's transfer matrix: the slot's own noise, then the control as it is played."""
        key = control, knobs.time
        if key not in self._links:
            if len(self._links) > _LINKS_KEPT:
                self._links.clear()
            use = Gate(SENSE, tuple(range(self._slots.qubits_per_use)))
            twice = self._target.place(Circuit((use, *control, use), use.qubits), knobs.time)
            _, setting = folded(twice, self._slots, self._noise, knobs.time)
            self._links[key] = setting.links[0].between
        return self._links[key]

    @property
    def has_slot_noise(self) -> bool:
        return self._device.has_gate_noise and self._slots.output_dim == self._slots.input_dim

    def after_slot(self, chois: Array, knobs: Knobs) -> Array:
        """(count, d, d) matrices on input ⊗ output, after the slot's own noise."""
        if not self.has_slot_noise:
            return chois
        dim = self._slots.output_dim
        basis = hermitian_basis(dim).reshape(dim**2, -1)
        transfer = np.frombuffer(self._between((), knobs)).reshape(dim**2, -1)
        on_flat_blocks = basis.conj().T @ transfer.T @ basis
        # A Choi matrix has a block for each pair of input states, and the noise acts on each.
        blocks = chois.reshape(-1, dim, dim, dim, dim).swapaxes(2, 3).reshape(-1, dim**2)
        noisy = (blocks @ on_flat_blocks).reshape(-1, dim, dim, dim, dim)
        return noisy.swapaxes(2, 3).reshape(chois.shape)

    def setting(self, choice: Choice) -> Setting:
        if choice.repeats == 1:
            return Setting(choice.knobs)
        link = Link(self._between(choice.control, choice.knobs), choice.repeats - 1)
        return Setting(choice.knobs, (link,))

    def ladder(
        self, once: Expansion, knobs: Knobs, control: Gates, repeats: Array
    ) -> tuple[Array, Array]:
        basis = self.after_slot(choi_basis(self._slots.input_dim), knobs)
        return in_a_row(once, self._between(control, knobs), repeats), basis

    def experiment(self, comb: Comb, choice: Choice) -> Experiment:
        """Its circuit is checked against the comb's tester."""
        knobs = choice.knobs
        if self._target.capabilities.one_qubit_gates in FIXED_PULSES:
            comb = with_fewer_pulses(comb)
        logical = compile_comb(comb)
        circuit = self._target.place(logical, knobs.time)
        tester = verified_tester(circuit, comb.tester())
        if choice.repeats > 1:
            logical = lengthened(logical, choice.repeats, choice.control)
            circuit = placed(self._target, logical, knobs.time)
        return Experiment(self._device, knobs, circuit, tester, logical)


class WithoutTeeth(PlainRepeats):
    """For a tooth that the device cannot play. It is left out, and so never beats no control."""

    def _between(self, control: Gates, knobs: Knobs) -> bytes:
        return super()._between((), knobs)

    def experiment(self, comb: Comb, choice: Choice) -> Experiment:
        return super().experiment(comb, choice._replace(control=()))


class CorrectedRepeats(Repeats):
    """The control is a tooth, and the tester prepares and measures its memory."""

    def __init__(self, device: KnownNoise) -> None:
        super().__init__(device)
        self._folded = lru_cache(_TEETH_KEPT)(self._as_played)

    def __reduce__(self) -> tuple[object, ...]:
        """The cache stays behind when this goes to a worker."""
        return type(self), (self._device,)

    def _as_played(self, tooth: Gates, time: float | None) -> Tooth:
        played = self._target.place_block(tooth, qubits_of(tooth), time)
        memory = self._target.layout[self._slots.probe_qubits]
        return folded_tooth(played, memory, self._slots, self._noise, time)

    def setting(self, choice: Choice) -> Setting:
        knobs, repeats, tooth = choice
        wholes, rest = divmod(repeats, uses_of(tooth))
        teeth = [self._folded(shortened(tooth, rest), knobs.time)] if rest else []
        if wholes:
            teeth.append(self._folded(tooth, knobs.time)._replace(times=wholes))
        return Setting(knobs, teeth=tuple(teeth))

    def ladder(
        self, once: Expansion, knobs: Knobs, control: Gates, repeats: Array
    ) -> tuple[Array, Array]:
        coefficients = in_teeth(once, self._folded(control, knobs.time), repeats)
        return coefficients, _from_the_equator(self._slots.input_dim)

    def sizes(self, ancillas: Sequence[int]) -> Sequence[int]:
        """What is left of the noise mostly dephases the memory, against which no ancilla helps."""
        return [0]

    def experiment(self, comb: Comb, choice: Choice) -> Experiment:
        logical = corrected(choice.control, choice.repeats, *_on_memory(comb))
        circuit = placed_teeth(self._target, logical, choice.knobs.time)
        return Experiment(self._device, choice.knobs, circuit, None, logical)


@cache
def _from_the_equator(dim: int) -> Array:
    """`choi_basis` for a slot that drops its input and takes a memory in |+> instead.

    The screening entangles the input with an ancilla, which the memory does not get. Under noisy
    gates that would overrate a tooth by up to a quarter.
    """
    blocks = choi_basis(dim).reshape(-1, dim, dim, dim, dim)
    outputs = blocks[:, :2, :, :2].sum(axis=(1, 3)) / 2
    return np.kron(np.eye(dim), outputs)


def _on_memory(comb: Comb) -> tuple[Array, Array]:
    """The unitaries that prepare and measure the memory, from a comb with no ancilla.

    In a larger slot the memory is the lowest bit of the input, and the first two output levels.
    """
    state = comb.state
    rows = comb.isometries[-1][:, :2]
    if len(state) > 2:
        by_bit = np.pad(state, (0, len(state) % 2)).reshape(-1, 2)
        state = np.linalg.svd(by_bit)[2][0]
        likeliest = rows[np.linalg.norm(rows, axis=1).argmax()]
        rows = dagger(completed(dagger(likeliest[None]) / np.linalg.norm(likeliest)))
    return completed(state[:, None]), rows
