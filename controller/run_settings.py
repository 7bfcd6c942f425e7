"""The section [run] of a problem."""

from functools import cached_property
from typing import Annotated, Any, Literal

from metroloop.compiler import limits
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.drift import Drift
from metroloop.compiler.schema.keys import Count, Positive, choice, read_count, within
from metroloop.compiler.schema.section import Section
from metroloop.compiler.schema.text import normal_name

_Policy = Literal["greedy", "fixed"]
_Likelihood = Literal["calibrated", "ideal"]


def _shots(value: object) -> int | Literal["auto"]:
    if isinstance(value, str) and normal_name(value) == "auto":
        return "auto"
    try:
        count = read_count(value)
    except InputError:
        raise InputError(f'expected a whole number or "auto", got {value!r:.80}') from None
    return int(within(1, limits.SHOTS)(count))


class RunSettings(Section):
    """The online loop.

    It stops after `rounds`, or once the posterior's root-mean-square error is at most `precision`,
    or when the budget of `total_shots`, of `uses` of the channel or of `duration` in seconds is
    spent. A round has up to `circuits` jobs with `shots` shots in all; with "auto", the controller
    sizes each round to the budget.
    `drift` is the step per round of the random walk that θ is assumed to take. With
    `calibration_shots`, jobs at the start measure the readout errors. A silent device is
    waited for `timeout` seconds.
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

    def _check(self) -> None:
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

    @cached_property
    def has_budget(self) -> bool:
        return bool(self.uses or self.duration or self.total_shots)

    @cached_property
    def most_shots(self) -> int:
        """In a round."""
        return limits.SHOTS if self.shots == "auto" else self.shots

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
