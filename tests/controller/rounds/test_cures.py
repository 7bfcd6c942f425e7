"""A cure is offered only if the data bear out its value."""

from types import SimpleNamespace

import numpy as np
from harness import finish, generator, starter
from pooling import assert_rate_at_most

import metroloop as ml
from metroloop.compiler.problem.belief import Belief
from metroloop.controller.inference.check.model_check import ModelCheck
from metroloop.controller.rounds.cures.candidates import Cause, Cure
from metroloop.controller.rounds.cures.live import misfit_warnings
from metroloop.controller.rounds.cures.replay import Replay
from metroloop.controller.rounds.cures.search import search
from metroloop.controller.rounds.learner import Learner


def test_a_compressed_drive_is_not_cured_with_a_phase():
    """A free phase fits far better, and doubles the error of the π amplitude."""
    amplitudes = np.linspace(0, 1, 50)
    angles = 2 * np.pi * 40e-9 * 33e6 * amplitudes * (1 - 0.08 * amplitudes**2)
    ones = generator(0).binomial(1000, 0.03 + 0.93 * np.sin(angles / 2) ** 2)
    table = {"amplitude": amplitudes, "ones": ones, "shots": np.full(50, 1000)}
    result = ml.analyse(starter("amplitude", run__particles=1800, run__imperfections="none"), table)
    assert result.doubtful
    assert result.suggestions == []


def test_a_second_line_that_the_check_overlooks_leaves_the_fit_unmended():
    problem = starter("spectroscopy", channel__rabi=5e6, channel__time=0.1e-6, run__particles=1500)
    circuit = ml.Circuit((ml.Gate("sense", (0,)),), (0,))
    controller, rng = ml.Controller(problem), generator(1)

    def read(frequency, chance):
        ones = int(rng.binomial(50, 0.01 + 0.97 * chance))
        controller.observe(circuit, {0: 50 - ones, 1: ones}, knobs={"frequency": frequency})
        learner = controller._recorder.run.loop.targets[0].learner
        return Replay(problem, learner.log.lessons, learner.posterior, learner.check)

    for detuning in np.linspace(-12e6, 12e6, 25):
        rate = np.hypot(detuning, 5e6)
        trial = read(5.02e9 + detuning, (5e6 / rate * np.sin(np.pi * rate * 0.1e-6)) ** 2)
    assert trial.explains_all
    assert not read(4.96e9, 0.4).explains_all


class TwoLines:
    """Two lines 31 MHz apart, driven more weakly than is stated."""

    def __init__(self):
        self.rng = generator(2)

    def run(self, job):
        rates = np.hypot(job.knobs["frequency"] - np.array([4.987e9, 5.018e9]), 2e6)
        excited = np.sum((2e6 / rates * np.sin(np.pi * rates * job.time)) ** 2)
        ones = int(self.rng.binomial(job.shots, 0.01 + 0.97 * excited))
        return {0: job.shots - ones, 1: ones}


def test_a_search_that_stopped_at_one_of_two_lines_offers_no_cure():
    """A weaker drive, or a worse readout, would fit the line that it found."""
    keys = {"channel__rabi": 3e6, "channel__time": 0.15e-6, "run__circuits": 60}
    result = finish(ml.Controller(starter("spectroscopy", run__particles=1000, **keys)), TwoLines())
    assert result.doubtful
    assert result.suggestions == []


def judged_in_order(waits, frequencies, rng):
    """The symptom and the causes to try, if Ramsey jobs that lie mid-fringe had these waits."""
    problem = starter("ramsey", prior__low=-2e3, prior__high=2e3, run__particles=1500)
    controller, pulse = ml.Controller(problem), ml.Gate("sx", (0,))
    for wait, frequency, side in zip(waits, frequencies, [1, -1] * 12, strict=True):
        turn = ml.Gate("rz", (0,), (side * np.pi / 2,))
        circuit = ml.Circuit((pulse, ml.Gate("sense", (0,)), turn, pulse), (0,))
        fringe = side * np.exp(-wait / 200e-6) * np.sin(2 * np.pi * frequency * wait)
        ones = int(rng.binomial(2000, (1 - fringe) / 2))
        controller.observe(circuit, {0: 2000 - ones, 1: ones}, wait)
    check = ModelCheck(problem)
    learner = Learner(problem, check=check)
    for lesson in controller._recorder.run.loop.targets[0].learner.log.lessons:
        learner.update(lesson._replace(is_own=True))
    check.catch_up()
    trial = Replay(problem, learner.log.lessons, learner.posterior, check)
    assert "drift" in check.fault.keys
    return misfit_warnings(learner, check)[0], {cure.cause for cure in trial.cures()}


def test_only_like_experiments_that_disagree_are_called_a_drift():
    """The same frequencies in the same order, which either depend on the wait or do not."""
    waits, frequencies = np.repeat([40e-6, 60e-6, 80e-6], 8), np.repeat([-150, 0, 150], 8)
    calls_it_drift = []
    for seed in range(4):
        words, causes = judged_in_order(waits, frequencies, generator(seed))
        calls_it_drift.append("as the run goes on" in words or Cause.DRIFT in causes)
    assert_rate_at_most(calls_it_drift, 0.05)
    words, causes = judged_in_order(np.full(24, 60e-6), frequencies, generator(4))
    assert "as the run goes on" in words
    assert Cause.DRIFT in causes


def test_two_cures_that_fit_alike_and_disagree_are_both_withheld():
    problem = starter("ramsey")
    prior = {"kind": "uniform", "low": 0.5, "high": 2}
    cures = [
        Cure(Cause.T2, {"nuisance.t2": prior}),
        Cure(Cause.STRETCH, {"nuisance.stretch": prior}),
    ]

    def trial(estimate, merit, rival=None):
        belief = Belief(problem.model, estimate + np.array([[-10.0], [10.0]]), np.full(2, 0.5))
        return SimpleNamespace(
            problem=problem,
            belief=belief,
            merit=merit,
            fits=merit > 0,
            gain_over=lambda other: merit - other.merit,
            cures=lambda: cures,
            under=lambda new: trial(100, 5) if "t2" in new.model.columns else trial(*rival),
        )

    def offered(rival):
        return [text.partition("=")[0] for text in search(trial(0, 0, rival), 8).suggestions]

    assert offered((110, 5)) == ["nuisance.t2"]
    assert offered((200, 2)) == ["nuisance.t2"]
    assert offered((200, 8)) == ["nuisance.stretch"]
    assert offered((200, 4.5)) == []
