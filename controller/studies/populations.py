"""The truths that reach a node of the outcome tree: all of the prior, or a sample from it."""

import itertools
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from metroloop.backends.adapter import Adapter, Job, LostShot
from metroloop.backends.devices.simulator import Simulator
from metroloop.backends.readings import Counts
from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import MetroloopError, in_words
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.drift import Walk
from metroloop.controller.design.experiment import Order
from metroloop.controller.design.known_noise import KnownNoise
from metroloop.controller.problem import Problem

#: An exact study does not follow a history that is less likely than this.
_LEAST_MASS = 1e-12


class Laboratory:
    """The problem's simulated device, opened in whichever process first needs it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._simulator: Simulator | None = None

    def __getstate__(self) -> dict[str, object]:
        return {"problem": self.problem, "_simulator": None}

    def counts(self, job: Job, truths: Array, rng: np.random.Generator) -> Array:
        """The (truths, outcomes) counts that the job gives at each of the (truths, unknowns)
        points."""
        if self._simulator is not None:
            return self._simulator.run_each(job, truths, rng)
        problem = self.problem
        counts = np.zeros((len(truths), job.outcomes), dtype=int)
        for row, truth in zip(counts, truths, strict=True):
            device, model = problem.world(0, truth)
            steady = {"drift": None} if "drift" in device.keyed() else {}
            device = device.replace(truth=truth[problem.model.parameters.encoded], **steady)
            adapter = device.open(model, problem.slots, int(rng.spawn(1)[0].integers(2**62)))
            if isinstance(adapter, Simulator) and problem.model.joint is problem.prior:
                self._simulator = adapter
                return adapter.run_each(job, truths, rng)
            # A plug-in's truth, and any device's nuisances, are set only when it is opened.
            with closing(adapter):
                found = _run_until_read(adapter, job)
            row[list(found)] = list(found.values())
        return counts


def _run_until_read(adapter: Adapter, job: Job) -> Counts:
    """Repeat a job whose shots are lost, as a run would."""
    for attempt in range(limits.LOST_JOBS):
        try:
            if counts := job.count(adapter.run(replace(job, id=job.id + attempt))):
                return counts
        except LostShot:
            continue
        except Exception as error:
            raise MetroloopError(f"the device failed: {in_words(error)}") from error
    raise MetroloopError(f"the device lost {limits.LOST_JOBS} jobs in a row")


@dataclass(frozen=True, eq=False)
class Sample:
    """The trajectories that share one history, by their true θ."""

    laboratory: Laboratory
    truths: Array

    def tally(self, estimate: Array) -> Array:
        """The weight, the mean of the cost, and the sum of its squared deviations."""
        values = self.laboratory.problem.cost.value(self.truths[:, : len(estimate)], estimate)
        return np.array([len(values), values.mean(), values.var() * len(values)])

    def drifted(self, steps: float, rng: np.random.Generator) -> "Sample":
        problem = self.laboratory.problem
        walk = Walk.of(getattr(problem.device, "drift", None), problem.model)
        return Sample(self.laboratory, walk.after(self.truths, steps, rng)) if walk else self

    def split(
        self, order: Order, round_number: int, rng: np.random.Generator
    ) -> Iterator[tuple[Counts, "Sample"]]:
        job = order.experiment.job("study", 1, round_number, order.shots)
        truths = self.truths
        counts = self.laboratory.counts(job, truths, rng)
        alike = np.lexsort(counts.T)
        starts = np.flatnonzero(np.diff(counts[alike], axis=0).any(axis=1)) + 1
        for members in np.split(alike, starts):
            seen = Counts({outcome: int(n) for outcome, n in enumerate(counts[members[0]]) if n})
            yield seen, Sample(self.laboratory, truths[members])


@dataclass(frozen=True, eq=False)
class Mass:
    """The joint probability of one history and each of the prior's nodes."""

    nodes: Belief
    mass: Array
    #: The device with all its noise, if the controller chooses to ignore that.
    real_device: KnownNoise | None = None

    def tally(self, estimate: Array) -> Array:
        """The weight and the mean of the cost. An exact study has no sampling error, so the sum of
        squared deviations is 0."""
        values = self.nodes.model.cost.value(self.nodes.theta, estimate)
        return np.array([self.mass.sum(), self.mass @ values / self.mass.sum(), 0])

    def drifted(self, steps: float, rng: np.random.Generator) -> "Mass":
        """An exact study has no drift."""
        return self

    def split(
        self, order: Order, round_number: int, rng: np.random.Generator
    ) -> Iterator[tuple[Counts, "Mass"]]:
        experiment = order.experiment
        shots = order.shots
        if self.real_device:
            experiment = replace(experiment, device=self.real_device)
        logs = np.log(experiment.predictor.chances(self.nodes))
        for outcomes in itertools.combinations_with_replacement(range(len(logs)), shots):
            counts = Counts(Counter(outcomes))
            repeats = np.array(list(counts.values()))
            log_orderings = gammaln(shots + 1) - gammaln(repeats + 1).sum()
            mass = self.mass * np.exp(log_orderings + repeats @ logs[list(counts)])
            if mass.sum() > _LEAST_MASS:
                yield counts, replace(self, mass=mass)
