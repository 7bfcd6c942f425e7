"""What the user is told while a run goes on."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.rounds.cures.live import misfit_warnings
from metroloop.controller.rounds.cures.verdict import BEYOND_CHANCE
from metroloop.controller.rounds.run import Run
from metroloop.controller.rounds.stopping import wants_more

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Progress:
    """A glance at a run, a few times a second. `uncertainty` is the root-mean-square error.

    `pending` jobs are with the device. A run of batches gives a glance before its first answer too.
    On a chip of so many `targets`, the estimate is the first one's.
    """

    rounds: int
    total_rounds: int
    estimate: list[float]
    uncertainty: list[float]
    uses: int = 0
    duration: float = 0.0
    shots: int = 0
    pending: int = 0
    targets: int = 0
    finished_targets: int = 0


class ProgressReporter:
    """It gives the `watcher` a `Progress`, and logs the first clear sign of a wrong model."""

    def __init__(self, run: Run, watcher: Callable[[Progress], None] | None) -> None:
        self._run = run
        self._watcher = watcher
        self._has_warned = False

    def report(self) -> None:
        options = self._run.problem.run
        # A chip's warnings wait for the end, where they are ranked.
        if not (self._has_warned or options.targets):
            self._warn_of_misfit()
        if self._watcher and (self._run.rounds or options.designs_batches or options.targets):
            self._watcher(self._progress())

    def _warn_of_misfit(self) -> None:
        """Only of one beyond chance, since looking so often invites false alarms."""
        check = self._run.checks[0]
        learner = self._run.loop.targets[0].learner
        if check.misfit > BEYOND_CHANCE and (warnings := misfit_warnings(learner, check)):
            _log.warning("%s", warnings[0])
            self._has_warned = True

    def _progress(self) -> Progress:
        run = self._run
        run.loop.learn()
        first = run.loop.targets[0]
        of_chip = run.loop.targets if run.problem.run.targets else ()
        belief = first.belief
        return Progress(
            rounds=run.rounds,
            total_rounds=run.problem.run.last_round,
            estimate=belief.estimate.tolist(),
            uncertainty=uncertainty(belief).tolist(),
            uses=first.spent.uses,
            duration=first.spent.duration,
            shots=run.ledger.shots,
            pending=len(run.ledger.pending),
            targets=len(of_chip),
            finished_targets=sum(not wants_more(target) for target in of_chip),
        )
