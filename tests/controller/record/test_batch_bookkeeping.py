"""A batch's answers in any order, lost, doubled or across a restart, lead to one result."""

import random
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from batches import STATED_ROUNDS, TWO_ROUNDS, batched, history, play_batches
from harness import SEED_SHIFT

import metroloop as ml
from metroloop.controller.record import recorder
from metroloop.controller.record.recorder import Recorder

HALF_TURN = ml.Gate("u", (0,), (1.5, 0.0, 0.0))
LABS_OWN = ml.Circuit((HALF_TURN, ml.Gate("sense", (0,)), HALF_TURN), (0,))


def outcome(result):
    return replace(result, folder=None)


class Lab:
    """What happens in a run depends on `seed`, and the order in which it happens on `order`."""

    def __init__(self, problem, seed, folder, order=None):
        self.problem, self.seed, self.folder = problem, seed + SEED_SHIFT, folder
        self.device = ml.open_device(problem)
        self.controller = ml.Controller(problem, out=folder)
        self.order = None if order is None else random.Random(order + SEED_SHIFT)
        self.shots = self.lost = 0

    def chance(self, job, event):
        return random.Random(f"{self.seed} {job.id} {event}").random()

    def answer(self, job):
        """Some jobs are lost, some come back short, and some at another time."""
        fate = self.chance(job, "fate")
        shots = 0 if fate < 0.2 else max(job.shots // 2, 1) if fate < 0.3 else job.shots
        self.shots += shots if job.round else 0
        self.lost += job.shots - shots
        if fate > 0.9 and job.time:
            job = replace(job, time=job.time * 1.01)
        outcomes = self.device.run(replace(job, shots=shots)) if shots else {}
        self.controller.ingest(job, outcomes)
        if self.order and self.order.random() < 0.3:
            self.controller.ingest(job, self.device.run(job))

    def observe(self):
        time = self.problem.channel.times[0]
        job = ml.Job("lab", 10**6, 1, 5, time, LABS_OWN)
        self.controller.observe(LABS_OWN, self.device.run(job), time)
        self.shots += job.shots

    def recalibrate(self):
        """As a device's second hello does."""
        self.controller.close()
        with closing(Recorder.resume(Path(self.folder), None)) as resumed:
            noise = {"qubits": [{"readout": (0.01, 0.001 * resumed.run.ledger.next_id)}]}
            resumed.connect(resumed.run.capabilities.changed(calibration=noise))
            resumed.commit()
        self.controller = ml.Controller.resume(self.folder)

    def disturb(self):
        """With nothing that may change the result."""
        uniform = self.order.random() if self.order else 1
        if uniform < 0.12:
            self.controller.close()
            self.controller = ml.Controller.resume(self.folder)
        elif uniform < 0.2:
            assert outcome(ml.load_run(self.folder).result) == outcome(self.controller.report())
        elif uniform < 0.4:
            self.controller.suggest_batch()

    def play_submission(self):
        jobs = self.controller.suggest_batch()
        events = [
            event
            for event in (self.recalibrate, self.observe)
            if jobs[0].id == 1 or self.chance(jobs[0], event.__name__) < 0.2
        ]
        place = 0
        if self.order:
            self.order.shuffle(jobs)
            place = self.order.randrange(len(jobs))
        for number, job in enumerate(jobs):
            for event in events if number == place else ():
                event()
            self.disturb()
            self.answer(job)

    def finish(self):
        while not self.controller.finished:
            self.play_submission()
        with self.controller:
            return self.controller.report()


CASES = {
    "stated": ("ramsey", STATED_ROUNDS | {"run__rounds": 5}),
    "automatic": ("ramsey", TWO_ROUNDS | {"run__rounds": 4}),
    "repeats": ("gate", STATED_ROUNDS | {"run__calibration_shots": 50, "run__rounds": 4}),
    "drift": ("t1", STATED_ROUNDS | {"run__drift": 1e-6, "run__rounds": 4}),
}


@pytest.mark.parametrize(
    ("case", "seed"),
    [
        ("stated", 1),
        ("automatic", 2),
        ("repeats", 3),
        *(pytest.param(case, seed, marks=pytest.mark.slow) for case in CASES for seed in (4, 5)),
    ],
)
def test_the_order_of_answers_and_restarts_change_no_digit(case, seed, monkeypatch):
    problem = batched(*CASES[case])
    plain = Lab(problem, seed, "plain")
    expected = plain.finish()
    assert (expected.shots, expected.lost_shots) == (plain.shots, plain.lost)
    monkeypatch.setattr(recorder, "_CHECKPOINT_ROUNDS", 1 if seed % 2 else 10**6)
    assert outcome(Lab(problem, seed, "shuffled", order=seed).finish()) == outcome(expected)
    assert history("shuffled") == history("plain")
    from_the_journal_alone = ml.load_run("shuffled").reanalyse(problem.prior).result
    assert from_the_journal_alone.estimate == expected.estimate


@pytest.fixture
def midway():
    """A controller that has two answers of its first batch, its device, and that batch."""
    problem = batched(sizes=STATED_ROUNDS)
    device = ml.open_device(problem)
    with ml.Controller(problem, out="run") as controller:
        jobs = controller.suggest_batch()
        for job in jobs[-1], jobs[0]:
            controller.ingest(job, device.run(job))
        yield controller, device, jobs


def test_a_lost_job_comes_again_in_its_round_once_the_others_are_back(midway):
    controller, device, jobs = midway
    controller.ingest(jobs[1], {})
    assert [job.id for job in controller.suggest_batch()] == [job.id for job in jobs[2:-1]]
    for job in jobs[2:-1]:
        controller.ingest(job, device.run(job))
    (again,) = controller.suggest_batch()
    assert (again.id, again.round) == (jobs[-1].id + 1, 1)
    assert (again.circuit, again.shots, again.time) == (
        jobs[1].circuit,
        jobs[1].shots,
        jobs[1].time,
    )


def test_a_round_closes_when_the_rest_of_the_budget_is_not_worth_a_lost_job():
    """Its answers must reach the model check, which sees nothing of an open round."""
    problem = batched(run__rounds=1)
    device = ml.open_device(problem)
    controller = ml.Controller(problem)
    lost, short, *rest = sorted(controller.suggest_batch(), key=lambda job: job.shots)
    controller.ingest(lost, {})
    for job in replace(short, shots=short.shots - 1), *rest:
        controller.ingest(job, device.run(job))
    assert controller.finished
    assert not controller._recorder.run.is_open


def test_a_stored_run_keeps_the_records_that_it_had_when_it_was_opened(midway):
    controller, device, jobs = midway
    stored = ml.load_run("run")
    controller.observe(LABS_OWN, {"0": 3}, 1e-6)
    play_batches(controller, device)
    records = list(stored.records())
    assert [record.job.id for record in records] == [jobs[0].id, jobs[-1].id]
    assert [record.estimate for record in records] == [stored.result.estimate] * 2


def test_a_watcher_counts_no_answer_twice_in_the_middle_of_a_batch(midway):
    controller, device, _ = midway
    followed = None
    while not controller.finished:
        followed = ml.load_run("run").following(followed)
        whole = [(r.job.id, r.estimate) for r in ml.load_run("run").records()]
        for _ in range(2):
            assert [(r.job.id, r.estimate) for r in followed.records()] == whole
        for job in controller.suggest_batch()[-4:]:
            controller.ingest(job, device.run(job))
