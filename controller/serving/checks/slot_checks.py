"""Checks that a device's slot is the problem's channel: at the truth, repeated, and in its sign."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from metroloop.backends.readings.bits import marginals
from metroloop.compiler.circuits.circuit import SENSE, Circuit, Gate, Stretch
from metroloop.compiler.circuits.repetition import Gates, lengthened
from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.channels.relaxation import T1, Echo
from metroloop.compiler.problem.nuisance import READOUT
from metroloop.compiler.problem.setting import Knobs
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.design.choice import Choice
from metroloop.controller.design.experiment import Experiment
from metroloop.controller.problem import Problem
from metroloop.controller.serving.checks.gauge import SIGMAS, Gauge, Populations
from metroloop.controller.serving.checks.knob_check import telling_knobs
from metroloop.controller.serving.checks.pulse_check import measured_length
from metroloop.controller.serving.checks.signal_scale import ScaleMark
from metroloop.controller.serving.checks.verdicts import (
    ERROR,
    SLACK,
    Check,
    fit,
    stacked,
    verdict_on,
)

#: θ and -θ are measured until they are this many standard errors apart.
_APART = 10
#: This many values of the nuisances are drawn, of which one has to fit.
_GUESSES = 1024
#: Settings are chosen on this many of them.
_FEW = 8
#: The repeats to check are chosen from this many numbers.
_RUNGS = 12
#: A shorter slot is preferred if it shows a mistake this share as clearly as the best.
_NEARLY = 0.8
#: Channels that are closer than this are the same.
_ROUNDING = 1e-9
#: Rotations that take |0> to the z, x and y axes, and their inverses.
_AXES = [(0.0, 0.0, 0.0), (np.pi / 2, 0.0, 0.0), (np.pi / 2, np.pi / 2, 0.0)]
_UNDO = [(-theta, -lam, -phi) for theta, phi, lam in _AXES]
#: The pole for a lifetime, and the equator for an echo.
_STATED_AXES: dict[type, slice] = {T1: slice(1), Echo: slice(1, None)}
#: A control that every device can play, and whose absence shows.
_CONTROL = (Gate("u", (0,), (0.0, 0.0, np.pi / 2)),)
#: The fewest uses with a control between that the short form writes as a repeat.
_CONTROLLED = 3


class SlotChecks:
    def __init__(self, problem: Problem, apparatus: Apparatus, gauge: Gauge) -> None:
        self._model = problem.model
        self._strategy = problem.strategy
        self._apparatus = apparatus
        self._gauge = gauge
        #: The seconds by which the pulses around a wait lengthen it.
        self._longer = 0.0

    def run(self, truth: Array | None) -> Iterator[Check]:
        allowed = self._strategy.allowed_repeats
        names = ["slot", "repeats"] if allowed[-1] > 1 else ["slot"]
        if truth is None:
            advice = "set the device to a known parameter value and give it as device.truth"
            if rows := [f"knob {name}" for name in self._model.knobs.keyed()]:
                # An adapter that never looks at them is found out even so.
                self._gauge.try_out(self._experiments(self._apparatus.knobs[0], 1)[0])
            yield from (Check(name, None, advice) for name in (*names, "sign", *rows))
            return
        if len(truth) != self._model.prior.size:
            raise InputError(f"truth: expected {self._model.prior.size} value(s), got {len(truth)}")
        beliefs = self._candidates(truth)
        if self._apparatus.pulses:
            self._gauge.marks = lambda: self._marks(beliefs[0])
        self._longer, news = measured_length(self._model, self._apparatus, self._gauge, truth[0])
        if news:
            yield news
        groups = [self._experiments(*self._telling(beliefs, [1]))]
        if allowed[-1] > 1:
            first = 2 if allowed[0] == 1 else 1  # Places in `allowed` count from 1 here.
            places = np.geomspace(first, len(allowed), _RUNGS).round().astype(int)
            ladder = [allowed[place - 1] for place in np.unique(places)]
            knobs, repeats = self._telling(beliefs, ladder)
            groups.append(self._experiments(knobs, repeats))
            if self._strategy.allowed_control != "none":
                groups[-1] += self._experiments(knobs, min(_CONTROLLED, allowed[-1]), _CONTROL)
        planned = self._predicted(beliefs, [*itertools.chain(*groups)])
        gaps = planned[1:] - planned[0]
        # Noise that is not reported could make up a smaller difference.
        rivals = 1 + np.flatnonzero(np.median(np.abs(gaps).max(axis=2), axis=1) > SLACK)
        distances = np.median(np.linalg.norm(gaps[rivals - 1], axis=2), axis=1)
        error = min([ERROR, *distances / _APART])
        everything = []
        for name, group in zip(names, groups, strict=True):
            seen = [self._gauge.measure(experiment, error) for experiment in group]
            lacking = max(found.lacking for found in seen)
            if lacking and error < ERROR:  # The sign is out of reach, but the slot may not be.
                seen = [self._gauge.measure(experiment, ERROR) for experiment in group]
            passed, miss = fit(seen, self._predicted(beliefs[:1], [s.experiment for s in seen])[0])
            uses = f" after {group[0].uses} uses in a row" if name == "repeats" else ""
            detail = f"outcomes{uses} differ from the model at the truth by at most {miss:.2f}"
            yield verdict_on(name, passed, detail, seen)
            everything += [found._replace(lacking=lacking) for found in seen]
        yield self._sign(beliefs, rivals, everything)
        yield from (self._knob(name, beliefs[0]) for name in self._model.knobs.keyed())

    def _marks(self, truth: Belief) -> list[ScaleMark]:
        """For a lab that has no flip: the experiments that should give the least and the most."""
        typical = Belief(self._model, truth.weights[None] @ truth.points, np.ones(1))
        settings = [*self._apparatus.knobs[:1], self._telling([truth], [1])[0]]
        for name in self._model.knobs.keyed():
            settings += telling_knobs(self._apparatus, typical, name)
        experiments = [each for knobs in settings for each in self._experiments(knobs, 1)]
        populations = self._predicted([typical], experiments).ravel()
        if np.ptp(populations) < 2 * SLACK:
            raise InputError(
                "no listed pulse changes the qubit enough to show the scale of its signal; try "
                "another truth"
            )
        ends = populations.argmin(), populations.argmax()
        return [ScaleMark(experiments[end], float(populations[end])) for end in ends]

    def _knob(self, name: str, truth: Belief) -> Check:
        typical = Belief(self._model, truth.weights[None] @ truth.points, np.ones(1))
        settings = telling_knobs(self._apparatus, typical, name)
        groups = [self._experiments(knobs, 1) for knobs in settings]
        first, second = (self._predicted([typical], group) for group in groups[:2])
        if np.abs(first - second).max() < SLACK:
            return Check(f"knob {name}", None, "it changes too little here; try another truth")
        seen = [self._gauge.measure(each, ERROR) for each in itertools.chain(*groups)]
        passed, miss = fit(seen, self._predicted([truth], [s.experiment for s in seen])[0])
        values = ", ".join(f"{dict(knobs.others)[name]:.8g}" for knobs in settings)
        detail = f"at {values}, outcomes differ from the model at the truth by at most {miss:.2f}"
        hint = "" if passed else ". Does the device set it from the job's `knobs`, in this unit?"
        return verdict_on(f"knob {name}", passed, detail + hint, seen)

    def _sign(self, beliefs: list[Belief], rivals: Array, seen: list[Populations]) -> Check:
        """`rivals` are the places of those beliefs that can be told from the first, the truth."""
        alike = Check("sign", None, "θ and -θ look alike here; try another truth")
        if not len(rivals):
            return alike
        values, errors = stacked(seen)
        predicted = self._predicted(beliefs, [found.experiment for found in seen])
        misfits = (((predicted - values) / errors) ** 2).sum(axis=2).min(axis=1)
        rival = rivals[misfits[rivals].argmin()]
        # A χ² that even the better one leaves unexplained could as well favour the other.
        margin = SIGMAS**2 + max(0, min(misfits[[0, rival]]) - len(values))
        if misfits[0] > misfits[rival] + margin:
            better = beliefs[rival].encoded[0].tolist()
            return Check("sign", False, f"the sign is wrong: the outcomes fit θ = {better} better")
        if misfits[rival] < misfits[0] + margin and not any(found.lacking for found in seen):
            return Check("sign", None, "could not tell: the outcomes fit θ and -θ about as well")
        untold = [beliefs[n].encoded[0].tolist() for n in range(1, len(beliefs)) if n not in rivals]
        if (-beliefs[0].encoded[0]).tolist() in untold:
            return alike
        rest = "".join(f"; θ = {theta} is too near to tell" for theta in untold)
        return verdict_on("sign", True, f"the outcomes fit θ better than -θ{rest}", seen)

    def _candidates(self, truth: Array) -> list[Belief]:
        """The truth, then each change of sign that the channel allows, with guessed nuisances."""
        model = self._model
        beliefs = list[Belief]()
        count = _GUESSES if model.columns else 1
        guesses = model.joint.draw(count, np.random.default_rng(0))
        guesses[:, model.columns.get(READOUT, slice(0))] = 0
        changed = [-truth, *(truth * (1 - 2 * row) for row in np.eye(len(truth)))]
        for theta in dict.fromkeys(tuple(candidate + 0.0) for candidate in (truth, *changed)):
            points = model.parameters.with_encoded(guesses, theta)
            try:
                model.expand(points[:1], self._apparatus.knobs[-1].time)
            except InputError:
                if not beliefs:
                    raise
            else:
                beliefs.append(Belief(model, points, np.full(count, 1 / count)))
        return beliefs

    def _telling(self, beliefs: list[Belief], ladder: list[int]) -> tuple[Knobs, int]:
        """The knobs and repeats of the shortest slot that shows a wrong sign, and then a wrong
        count of repeats, nearly as well as any."""
        truth, *rivals = [belief.thinned(_FEW) for belief in beliefs]

        def chois(belief: Belief, knobs: Knobs, repeats: int) -> Array:
            return belief.expansion(self._apparatus.setting(Choice(knobs, repeats))).chois()

        def sign(knobs: Knobs, repeats: int) -> list[Array]:
            return [chois(rival, knobs, repeats) for rival in rivals]

        def miscount(knobs: Knobs, repeats: int) -> list[Array]:
            return [chois(truth, knobs, fewer) for fewer in (1, max(1, repeats - 1))]

        slots = list(itertools.product(self._apparatus.knobs, ladder))
        slots.sort(key=lambda slot: Choice(*slot).exposure)
        has_signal = False
        for mistakes in (sign, miscount):
            gaps = [
                sum(np.linalg.norm(wrong - chois(truth, *slot)) for wrong in mistakes(*slot))
                for slot in slots
            ]
            if max(gaps) > _ROUNDING:
                best = [gap >= _NEARLY * max(gaps) for gap in gaps]
                slots = list(itertools.compress(slots, best))
                has_signal = True
        # With nothing to show, a slot should still last long enough for something to happen in it.
        return slots[0 if has_signal else len(slots) // 2]

    @property
    def _axes(self) -> slice:
        """Those of `_AXES` that the channel speaks of. A real qubit also dephases as it decays,
        which `t1` leaves out, and decays as it dephases, which `echo` leaves out."""
        if self._apparatus.capabilities.exact:
            return slice(None)
        return _STATED_AXES.get(type(self._model.channel), slice(None))

    def _experiments(self, knobs: Knobs, repeats: int, control: Gates = ()) -> list[Experiment]:
        """Circuits that prepare along each axis and measure along each axis, or else the first few
        of the lab's own sequences."""
        if pulses := self._apparatus.pulses:
            circuits = map(pulses.circuit, pulses.sample[: len(_AXES) ** 2])
            repeated = (lengthened(circuit, repeats, control) for circuit in circuits)
            return [self._apparatus.of_circuit(circuit, knobs) for circuit in repeated]
        slots = self._apparatus.slots
        experiments = []
        use = Gate(SENSE, tuple(range(slots.probe_qubits)))
        preparations = _AXES[self._axes] if slots.input_dim > 1 else _AXES[:1]
        for before, after in itertools.product(preparations, _UNDO[self._axes]):
            first = Stretch((Gate("u", (0,), before),), int(slots.input_dim > 1))
            last = Stretch((use, Gate("u", (0,), after)))
            stretches = first, Stretch((use, *control), repeats - 1), last
            circuit = Circuit.of_stretches(stretches, use.qubits)
            experiments.append(self._apparatus.of_circuit(circuit, knobs))
        return experiments

    def _lengthened(self, experiment: Experiment) -> Experiment:
        if not self._longer or experiment.time is None:
            return experiment
        time = experiment.time + self._longer / experiment.uses
        return replace(experiment, knobs=experiment.knobs._replace(time=time))

    def _predicted(self, beliefs: list[Belief], experiments: list[Experiment]) -> Array:
        """The (beliefs, guesses, populations) of all the experiments, one after another."""
        experiments = [*map(self._lengthened, experiments)]
        columns = []
        for experiment in experiments:
            predictor = experiment.predictor_before_readout
            chances = np.stack([predictor.chances(belief) for belief in beliefs], 1)
            columns.append(marginals(chances, self._apparatus.slots.probe_qubits))
        return np.moveaxis(np.concatenate(columns), 0, 2)
