"""The section [run] of a problem."""

from functools import cached_property
from typing import Annotated, Any, Literal

from metroloop.backends.chip import Wanted, name_of
from metroloop.compiler import limits
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.drift import Drift
from metroloop.compiler.schema.keys import Count, Flag, Positive, choice, each, read_count, within
from metroloop.compiler.schema.section import Section
from metroloop.compiler.schema.text import normal_name

_Policy = Literal["greedy", "fixed"]
_Likelihood = Literal["calibrated", "ideal"]
_Imperfections = Literal["auto", "usual", "none"]
#: The highest number that a circuit's qubit may have.
_HIGHEST_QUBIT = 2**16 - 1
#: For each target of a chip, unless the file says otherwise. They are enough for five unknowns.
_CHIP_PARTICLES = 3000


def _shots(value: object) -> int | Literal["auto"]:
    if isinstance(value, str) and normal_name(value) == "auto":
        return "auto"
    try:
        count = read_count(value)
    except InputError:
        raise InputError(f'expected a whole number or "auto", got {value!r:.80}') from None
    return int(within(1, limits.SHOTS)(count))


def _targets(value: object) -> Wanted:
    if isinstance(value, str) and normal_name(value) == "all":
        return "all"
    qubits = each(lambda qubit: within(0, _HIGHEST_QUBIT)(read_count(qubit)), most=2)
    try:
        targets: tuple[tuple[int, ...], ...] = each(qubits, most=limits.TARGETS)(value)
    except InputError as error:
        raise InputError(f'expected "all", or a list of qubits or of pairs ({error})') from None
    seen: set[frozenset[int]] = set()
    for target in targets:
        if len(set(target)) < len(target):
            raise InputError(f"{name_of(target)} has the same qubit twice")
        if frozenset(target) in seen:
            raise InputError(f"{name_of(target)} is listed twice")
        seen.add(frozenset(target))
    return targets


class RunSettings(Section):
    """The online loop.

    It stops after `rounds`, or once the posterior's root-mean-square error is at most `precision`,
    or when the budget of `total_shots`, of `uses` of the channel or of `duration` in seconds is
    spent. A round has up to `circuits` jobs with `shots` shots in all; with "auto", the controller
    sizes each round to the budget.
    `drift` is the step of the random walk that θ is assumed to take, in a round or in `drift_time`
    seconds. With `calibration_shots`, jobs at the start measure the readout errors. A silent device
    is waited for `timeout` seconds. With `imperfections` "usual", the design and the error bar
    allow for those of a real bench; "auto" is that unless the device says that it is exact.

    `targets` are the qubits or pairs of a chip. Each has its own θ, shots, uses and precision, and
    they share the rounds and the duration. With `apart`, coupled targets take turns.
    """

    section = "run"
    yielding = ("rounds",)

    rounds: Annotated[Count, within(1, limits.ROUNDS)] = 100
    shots: Annotated[int | Literal["auto"], _shots] = 1
    particles: Annotated[Count, within(10, limits.PARTICLES)] = 8000
    seed: Annotated[Count, within(0, 2**63 - 1)] = 1
    policy: Annotated[_Policy, choice(_Policy)] = "greedy"
    likelihood: Annotated[_Likelihood, choice(_Likelihood)] = "calibrated"
    precision: Positive | None = None
    drift: Drift | None = None
    calibration_shots: Annotated[Count, within(0, limits.SHOTS)] = 0
    timeout: Positive = 3600.0
    uses: Annotated[Count, within(1)] | None = None
    duration: Positive | None = None
    circuits: Annotated[Count, within(1, limits.CIRCUITS)] = 1
    total_shots: Annotated[Count, within(1)] | None = None
    targets: Annotated[Wanted, _targets] | None = None
    apart: Flag = False
    drift_time: Positive | None = None
    imperfections: Annotated[_Imperfections, choice(_Imperfections)] = "auto"

    def _check(self) -> None:
        if self.targets and not self.is_stated("particles"):
            vars(self)["particles"] = _CHIP_PARTICLES
        if isinstance(self.targets, tuple):
            self.check_particles(len(self.targets))
        if self.apart and not self.targets:
            raise InputError("apart needs run.targets")
        if self.calibration_shots and self.likelihood == "ideal":
            raise InputError(
                'likelihood = "ideal" would ignore what calibration_shots measure; remove one'
            )
        if self.shots == "auto" and not self.has_budget:
            raise InputError('shots = "auto" needs a budget: total_shots, uses or duration')
        if self.policy == "fixed" and self.designs_batches:
            raise InputError(
                'policy = "fixed" repeats one circuit, so it takes neither circuits nor shots = '
                '"auto"; for a design that does not adapt, set rounds = 1'
            )

    def check_particles(self, targets: int) -> None:
        """Raise an InputError if the posteriors of so many targets are too large together."""
        if targets * self.particles > limits.CHIP_PARTICLES:
            raise InputError(
                f"{targets:,} targets with {self.particles:,} particles each are above the limit "
                f"of {limits.CHIP_PARTICLES:,} in all; set run.particles = "
                f"{limits.CHIP_PARTICLES // targets} or less"
            )

    @cached_property
    def has_budget(self) -> bool:
        return bool(self.uses or self.duration or self.total_shots)

    @cached_property
    def most_shots(self) -> int:
        """In a round."""
        return limits.SHOTS if self.shots == "auto" else self.shots

    @cached_property
    def most_jobs(self) -> int:
        """In a round."""
        return limits.BATCH_JOBS if self.targets else self.circuits

    @cached_property
    def designs_batches(self) -> bool:
        """Whether a round's circuits and their shots are chosen together."""
        return self.shots == "auto" or min(self.circuits, self.shots) > 1

    @cached_property
    def last_round(self) -> int:
        """A budget lifts the default limit on rounds."""
        return limits.ROUNDS if self.has_budget and not self.is_stated("rounds") else self.rounds

    def to_table(self) -> dict[str, Any]:
        lifted = self.last_round != self.rounds
        return {k: value for k, value in super().to_table().items() if k != "rounds" or not lifted}
