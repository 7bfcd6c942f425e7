"""The one loop: its targets, its stopping rule, and the state that it stores."""

import numpy as np
import pytest
from harness import generator, starter
from pooling import NEAR

import metroloop as ml
from metroloop.backends.readings import Counts
from metroloop.compiler.problem.setting import Knobs, Setting
from metroloop.compiler.storable import from_plain, to_plain
from metroloop.controller.design import diligence
from metroloop.controller.design.apparatus import Apparatus
from metroloop.controller.record.disk import pack, unpack
from metroloop.controller.rounds.estimator import Estimator
from metroloop.controller.rounds.learner import Learner
from metroloop.controller.rounds.loop import Loop, answer_to

TRUTHS = [30e-6, 200e-6]


def finished_pair(problem):
    """A loop with a target for each of two lifetimes, and the targets of each of its batches."""
    apparatus, rng = Apparatus(problem, ml.Capabilities(accepts="testers")), generator(0)
    targets = [Estimator(Learner(problem, number=number)) for number in range(2)]
    for target in targets:
        target.use(apparatus, diligence.live(problem))
    batches = []

    def measure(batch):
        batches.append([order.target for order in batch])
        answers = []
        for order in batch:
            choi = problem.channel.choi(TRUTHS[order.target], order.experiment.time)
            counts = rng.multinomial(order.shots, order.experiment.tester.probabilities(choi))
            answers.append(answer_to(order, Counts({i: int(n) for i, n in enumerate(counts) if n})))
        return answers

    loop = Loop(problem, targets)
    while not loop.has_ended():
        batch = loop.decide()
        loop.charge(batch)
        loop.update(measure(batch))
    loop.learn()
    return loop, batches


def test_each_target_has_its_own_posterior_and_they_share_the_duration():
    loop, batches = finished_pair(starter("t1", run__duration=0.2, run__particles=1000))
    assert batches[0] == [0, 1]
    for target, truth in zip(loop.targets, TRUTHS, strict=True):
        assert abs(np.log(target.belief.estimate[0] / truth)) < NEAR * target.belief.score**0.5
        assert target.belief.score < 0.01
        assert 0.2 - 10e-6 < target.spent.duration <= 0.2


def test_a_target_that_has_reached_its_precision_sits_out():
    problem = starter("t1", run__precision=8e-6, run__rounds=1000, run__particles=1000)
    loop, batches = finished_pair(problem)
    assert batches[-1] == [1]
    assert loop.targets[0].spent.shots < loop.targets[1].spent.shots / 4
    assert loop.clock.rounds < 1000


def test_a_study_stops_by_the_same_rule_as_a_run():
    """A phase has a Fisher information of 1, so an error of 0.1 takes about 100 shots."""
    keys = {"run__shots": 10, "run__precision": 0.1, "run__particles": 500, "device__kind": "ideal"}
    study = ml.study(starter("phase", **keys), trajectories=4, workers=1)
    assert 9 <= len(study.scores) < 30
    assert study.warnings == []


def test_marked_classes_survive_a_checkpoint_and_no_other_is_stored():
    state = {("a", 1): [Setting(Knobs(1e-6, (("t2", 3.0),))), None], 2: (np.float64(0.5), b"x")}
    restored = from_plain(unpack(pack(to_plain(state))))
    assert restored == state
    assert restored["a", 1][0].knobs.time == 1e-6
    with pytest.raises(TypeError, match="not marked"):
        to_plain(ml.MSE())
