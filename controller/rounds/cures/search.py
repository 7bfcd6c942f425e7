"""Tries cures one after another, and then on top of the best, until one mends the fit."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.check.model_check import ModelCheck
from metroloop.controller.inference.posterior import Posterior
from metroloop.controller.inference.regions import uncertainty
from metroloop.controller.inference.renewal.start import first_particles
from metroloop.controller.problem import Problem
from metroloop.controller.rounds.cures.candidates import Cause, Cure
from metroloop.controller.rounds.learner import Learner

#: So many cures may be needed together.
_DEPTH = 2
#: A trial fit has this many particles for each unknown.
_PARTICLES_EACH = 300
#: It has at least this many in all.
_PARTICLES = 1500
#: A cure that gains this many times what it must is built on at once, with no look at the others.
_DECISIVE = 10
#: So many other causes are still tried once one has mended the fit. Data that were chosen under a
#: wrong model are often few and close together, and more than one cause may then fit them.
_RIVALS = 3
#: Two trials disagree if their estimates are so many of their joint error bars apart.
_APART = 3.0


def trial_learner(problem: Problem, check: ModelCheck | None = None) -> Learner:
    """With few particles, which keep every fringe: the data were not chosen for this problem."""
    particles = max(_PARTICLES, _PARTICLES_EACH * problem.model.joint.size)
    few = problem.changed({"run.particles": particles})
    prior = Posterior(*first_particles(few, np.random.default_rng(problem.run.seed)))
    return Learner(few, prior if few.drifts else prior.keeping_fringes(is_prior=True), check=check)


class Trial(ABC):
    """A problem fitted to data that were already taken."""

    problem: Problem
    belief: Belief

    @abstractmethod
    def under(self, problem: Problem) -> Self:
        """The same data, fitted with another problem."""

    @property
    @abstractmethod
    def fits(self) -> bool:
        """Whether nothing more is seen to be amiss."""

    @property
    def is_tolerable(self) -> bool:
        """Whether what is still amiss is allowed for by the error bar."""
        return self.fits

    @abstractmethod
    def gain_over(self, other: Self) -> float:
        """How much better it explains the data, in units of the least that is no accident."""

    @abstractmethod
    def cures(self) -> list[Cure]:
        """The likeliest first."""


class Attempt(NamedTuple):
    """Cures that were applied together, the fit that they gave, and the last one's gain."""

    cures: tuple[Cure, ...]
    trial: Trial
    gain: float = 0.0

    @property
    def is_a_rival(self) -> bool:
        """Whether its estimate is as good as the stated model's. A wider prior that fits no
        better has only let in aliases."""
        return self.gain > (1 if self.cures[-1].cause is Cause.OUTSIDE else -1)

    @property
    def is_better(self) -> bool:
        return self.is_a_rival and self.gain > 0

    def outdoes(self, earlier: "Attempt") -> bool:
        """A wider prior has to gain more than chance would, since its aliases fit just as well."""
        is_wider_prior = self.cures[-1].cause is Cause.OUTSIDE
        return self.gain > earlier.gain + (1 if is_wider_prior else 0)

    @property
    def suggestions(self) -> list[str]:
        if not all(cure.is_sound for cure in self.cures):
            return []
        by_key = {text.partition("=")[0]: text for c in self.cures for text in c.suggestions}
        return list(by_key.values())

    @property
    def causes(self) -> str:
        return ", and ".join(dict.fromkeys(cure.cause.value for cure in self.cures))


class CureSearch(NamedTuple):
    """The attempt that mended the fit, if any did, and all that were made."""

    mended: Attempt | None
    attempts: list[Attempt]

    @property
    def dissent(self) -> Attempt | None:
        """An attempt that explains the data about as well as the mended one, at another value."""
        if (mended := self.mended) is None:
            return None
        others = (
            other
            for other in self.attempts
            if other.cures[-1].cause is not Cause.OUTSIDE  # Its aliases always fit as well.
            and _disagree(mended.trial.belief, other.trial.belief)
            and mended.trial.gain_over(other.trial) < 1
        )
        return next(others, None)

    @property
    def suggestions(self) -> list[str]:
        """Only those of a cure whose value no other cause puts in doubt."""
        return self.mended.suggestions if self.mended and not self.dissent else []

    def moves(self, stated: Belief) -> bool:
        """Whether the model that mended the fit, or with none any that explains the data better,
        adds more than an error bar to the error of this estimate."""
        better = [self.mended] if self.mended else [a for a in self.attempts if a.is_better]
        better += filter(None, [self.dissent])
        return any(added_error(stated, attempt.trial.belief) > 1 for attempt in better)

    def words(self, stated: Belief) -> str:
        """A sentence for a warning about the model that gave this posterior."""
        if mended := self.mended:
            found = in_words(mended.trial.belief)
            if other := self.dissent:
                return (
                    f"These data cannot tell the cause: if {mended.causes}, they give {found}, but "
                    f"if {other.causes}, {in_words(other.trial.belief)}"
                )
            if not self.suggestions:
                return f"Most likely {mended.causes}; no key of the model describes that"
            options = " ".join(f"--set {shlex.quote(text)}" for text in self.suggestions)
            return (
                f"Most likely {mended.causes}: a trial with {options} mended the fit, and gave "
                f"{found}"
            )
        if not self.attempts:
            return "No cure is known: the model has no other key that could be freed"
        keys = (key for attempt in self.attempts for key in attempt.cures[-1].changes)
        tried = ", ".join(dict.fromkeys(keys))
        beliefs = [attempt.trial.belief for attempt in self.attempts if attempt.is_a_rival]
        words = f"No cure was found, though {tried} {'were' if ',' in tried else 'was'} tried"
        if not beliefs:
            return f"{words}; that gave no better fit, and so no other estimate"
        furthest = max(beliefs, key=lambda belief: moved(stated, belief))
        return (
            f"{words}; the estimate moved by up to {moved(stated, furthest):.1f} error bars, to "
            f"{in_words(furthest)}"
        )


def moved(stated: Belief, other: Belief) -> float:
    """The largest change of a parameter's estimate, in its error bars as `stated`."""
    offsets = stated.model.space.offsets(other.estimate[None], stated.estimate)[0]
    return float(
        np.max(np.abs(offsets) / np.maximum(uncertainty(stated), np.spacing(np.abs(offsets))))
    )


def added_error(stated: Belief, other: Belief) -> float:
    """What the `stated` error bar σ leaves out if the `other` belief is right, in units of σ.

    That is √(d² + σ'² − σ²), where the other estimate lies d away and has the error bar σ'.
    """
    offsets = stated.model.space.offsets(other.estimate[None], stated.estimate)[0]
    squares = offsets**2 + uncertainty(other) ** 2
    ratios = squares / np.maximum(uncertainty(stated) ** 2, np.spacing(squares))
    return float(np.sqrt(max(ratios.max() - 1, 0)))


def _disagree(one: Belief, other: Belief) -> bool:
    offsets = one.model.space.offsets(other.estimate[None], one.estimate)[0]
    return bool(np.any(np.abs(offsets) > _APART * np.hypot(uncertainty(one), uncertainty(other))))


def in_words(belief: Belief) -> str:
    return belief.model.parameters.in_words(belief.estimate.tolist(), uncertainty(belief).tolist())


def _attempts(start: Attempt, cures: Iterable[Cure]) -> Iterator[Attempt]:
    for cure in cures:
        if cure.changes in [each.changes for each in start.cures]:
            continue
        try:
            trial = start.trial.under(start.trial.problem.changed(cure.changes))
        except InputError:  # The problem does not allow it, or the channel is not defined there.
            continue
        yield Attempt((*start.cures, cure), trial, trial.gain_over(start.trial))


def _with_rivals(mended: Attempt, stated: Attempt, untried: list[Cure]) -> CureSearch:
    """The attempt that mended the fit, or a clearly better one among the next few causes."""
    firsts: dict[Cause, Cure] = {}
    for cure in untried:
        if cure.cause is not mended.cures[-1].cause:
            firsts.setdefault(cure.cause, cure)
    rivals = [*islice(_attempts(stated, firsts.values()), _RIVALS)]
    for rival in rivals:
        if rival.gain > mended.gain + 1 and rival.trial.fits:
            mended = rival
    return CureSearch(mended, rivals)


def search(stated: Trial, most_trials: int) -> CureSearch:
    """Look for cures in about `most_trials` fits. Effort is counted in trials, so that the outcome
    does not depend on the clock."""
    start = Attempt((), stated)
    made = list[Attempt]()
    for _ in range(_DEPTH):
        best = None
        untried = iter(start.trial.cures())
        for attempt in islice(_attempts(start, untried), most_trials - len(made)):
            made.append(attempt)
            if attempt.gain <= 1:
                continue
            if attempt.trial.fits:
                if start.cures:
                    return CureSearch(attempt, made)
                mended, rivals = _with_rivals(attempt, start, [*untried])
                return CureSearch(mended, [*made, *rivals])
            if best is None or attempt.outdoes(best):
                best = attempt
            if attempt.gain > _DECISIVE and attempt.trial.is_tolerable:
                break
        if best is None:
            break
        start = best
    return CureSearch(start if start.cures and start.trial.is_tolerable else None, made)
