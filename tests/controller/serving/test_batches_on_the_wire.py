"""`batch` and `results` between a real controller and a device, and `check` of batches."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import msgpack
import pytest
from batches import STATED_ROUNDS, AllAtOnce, OneByOne, batched, history
from harness import DATA, PATIENCE, drive, free_address, served, starter

import metroloop as ml
from metroloop.compiler import limits


def hello(**capabilities):
    return {"type": "hello", "version": 1, "capabilities": capabilities}


def entry(job):
    return {"id": job["id"], "counts": {"0": job["shots"] // 2, "1": (job["shots"] + 1) // 2}}


def results(batch, entries):
    return {"type": "results", "run": batch["run"], "results": entries}


def ids(batch):
    return [job["id"] for job in batch["jobs"]]


def answer_all(ask, reply):
    while reply["type"] != "done":
        reply = ask(results(reply, [*map(entry, reply["jobs"])]))
    ask({"type": "bye"})


def run_with(problem, adapter, **options):
    with served(problem, **options) as (running, _, address):
        ml.serve_device(adapter, connect=address, timeout=PATIENCE)
        return running.result()


@pytest.fixture
def problem():
    return batched(sizes=STATED_ROUNDS, run__rounds=2)


def rounds_of(folder):
    rows = history(folder)
    return [[job for job, own, *_ in rows if own == number] for number in (1, 2)]


@pytest.mark.parametrize("kind", [OneByOne, AllAtOnce])
def test_any_adapter_plays_the_rounds_of_a_suggest_loop(problem, kind):
    adapter = kind(problem)
    result = run_with(problem, adapter, out="run")
    assert result.estimate == drive(problem).estimate
    rounds = rounds_of("run")
    assert len(rounds[0]) > 2
    singly = [[job] for own in rounds for job in own]
    assert adapter.calls == (rounds if kind is AllAtOnce else singly)


def test_a_batch_above_max_circuits_goes_in_parts(problem):
    adapter = AllAtOnce(problem)
    adapter.capabilities = lambda: adapter.device.capabilities().changed(max_circuits=2)
    run_with(problem, adapter, out="run")
    parts = [own[start : start + 2] for own in rounds_of("run") for start in range(0, len(own), 2)]
    assert adapter.calls == parts


@pytest.mark.parametrize("limit", ["JOB_BYTES", "MESSAGE_BYTES"])
def test_a_message_above_its_limit_goes_in_parts_and_no_job_runs_twice(problem, limit, monkeypatch):
    monkeypatch.setattr(limits, limit, 1150)
    adapter = AllAtOnce(problem)
    assert run_with(problem, adapter, out="run").estimate == drive(problem).estimate
    rounds = rounds_of("run")
    assert [job for call in adapter.calls for job in call] == [*rounds[0], *rounds[1]]
    assert (adapter.calls == rounds) == (limit == "MESSAGE_BYTES")


def test_a_wrapper_that_passes_attributes_on_is_not_bypassed(problem):
    class Wrapper(OneByOne):
        def __getattr__(self, name):
            return getattr(self.device, name)

    adapter = Wrapper(problem)
    run_with(problem, adapter, out="run")
    assert len(adapter.calls) == len(history("run"))


def test_an_adapter_may_lose_a_job_of_a_batch_and_change_the_times(problem):
    class Flawed(AllAtOnce):
        def run_batch(self, jobs):
            self.realised_time = [2 * job.time for job in jobs]
            outcomes = super().run_batch([replace(job, time=2 * job.time) for job in jobs])
            return (
                [outcomes[0], ml.LostShot("no atom"), *outcomes[2:]]
                if jobs[0].id == 1
                else outcomes
            )

    assert run_with(problem, Flawed(problem), out="run").shots == 600
    records = list(ml.load_run("run").records())
    assert [(r.job.id, r.note) for r in records if not r.counts] == [(2, "no atom")]
    assert {r.job.time / 2 for r in records if r.counts} <= set(problem.channel.times)


@pytest.mark.parametrize(
    ("returned", "words"),
    [(lambda found: found[1:], "but has"), (lambda found: found[0], "must be a list")],
)
def test_a_list_that_does_not_match_its_jobs_stops_the_run(problem, returned, words):
    adapter = AllAtOnce(problem)
    adapter.run_batch = lambda jobs: returned(adapter.device.run_batch(jobs))
    with served(problem, out="run") as (running, _, address):
        with pytest.raises(ml.MetroloopError, match=words):
            ml.serve_device(adapter, connect=address, timeout=PATIENCE)
        with pytest.raises(ml.MetroloopError, match=words):
            running.result()
    assert history("run") == []


@pytest.mark.parametrize("encode", [msgpack.packb, lambda message: json.dumps(message).encode()])
def test_results_may_be_partial_shuffled_repeated_late_or_lost(problem, encode):
    with served(problem, out="run") as (running, ask_raw, _):

        def ask(message):
            return ask_raw(encode(message))

        batch = ask(hello(max_circuits=100))
        first, second, *middle, last = batch["jobs"]
        early = results(batch, [entry(last), entry(first), entry(last)])
        assert ids(ask(early)) == ids(batch)[1:-1]
        assert ids(ask(early)) == ids(batch)[1:-1]
        lost = {"type": "lost", "id": second["id"], "message": "no atom"}
        again = ask(results(batch, [*map(entry, reversed(middle)), lost]))
        assert again["jobs"] == [second | {"id": last["id"] + 1}]
        assert ask(results(batch, [entry(second)])) == again
        answer_all(ask, again)
        result = running.result()
    assert (result.shots, result.lost_shots) == (600, second["shots"])


def test_a_bad_entry_is_named_and_changes_nothing(problem):
    with served(problem, out="run") as (running, ask, _):
        batch = ask(hello(max_circuits=100))
        good, other = map(entry, batch["jobs"][:2])
        faults = {
            "job 2: ": other | {"counts": {"0": 10**6}},
            "results[1]: shots: unknown key": other | {"shots": 1},
            "results[1]: id": {"counts": {"0": 1}},
            "results[1]: expected a map": 7,
            "results[1]: expected the type": other | {"type": "hello"},
            "job 99 of run": other | {"id": 99},
            "job 2 of run 'another'": other | {"run": "another"},
            "job 1 has two different answers": {"type": "lost", "id": 1},
            "job 2: truth": other | {"truth": [1, 2]},
        }
        for words, bad in faults.items():
            assert words in ask(results(batch, [good, bad]))["message"]
        assert ask(results(batch, [])) == batch
        assert history("run") == []
        answer_all(ask, batch)
        assert running.result().shots == 600


def test_a_run_of_one_circuit_a_round_sends_jobs_to_any_device():
    with served(starter("t1", run__rounds=1)) as (running, ask, _):
        job = ask(hello(max_circuits=100))
        assert job["type"] == "job"
        assert ask(results(job, [entry(job)]))["type"] == "done"
        ask({"type": "bye"})
        assert running.result().shots == 20


def test_the_promised_conversation():
    conversation = json.loads((DATA / "format-3/wire.json").read_text())
    with served(batched(sizes=STATED_ROUNDS, run__rounds=1)) as (running, ask, _):
        reply = {}
        for message, promised in conversation:
            text = json.dumps(message).replace("RUN", reply.get("run", ""))
            answer = ask(text.encode())
            assert answer["type"] == promised["type"]
            assert set(promised["keys"]) <= set(answer)
            reply = answer if answer["type"] == "batch" else reply
            assert set(promised.get("job", ())) <= set(reply["jobs"][0])
        assert ml.Job.from_data(reply["jobs"][0]).round == 1
        answer_all(ask, reply)
        assert running.result().rounds == 1


def test_progress_is_shown_as_each_batch_goes_out(problem):
    glances = []
    run_with(problem, AllAtOnce(problem), out="run", progress=glances.append)
    expected = {(n, len(own), 300 * n) for n, own in enumerate(rounds_of("run"))}
    assert {(glance.rounds, glance.pending, glance.shots) for glance in glances} == expected


def sorted_by_shots(device, jobs):
    return device.run_batch(sorted(jobs, key=lambda job: job.shots))


def two_swapped(device, jobs):
    """Jobs 0 and 3 have the same shots, so only their outcomes can give this away."""
    return device.run_batch([jobs[3], *jobs[1:3], jobs[0], *jobs[4:]])


def one_time(device, jobs):
    return device.run_batch([replace(job, time=jobs[0].time) for job in jobs])


def fewest_shots(device, jobs):
    return device.run_batch([replace(job, shots=min(j.shots for j in jobs)) for job in jobs])


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda device, jobs: device.run_batch(jobs[::-1]), "order"),
        (sorted_by_shots, "order"),
        (two_swapped, "place(s) [0, 3]"),
        (one_time, "its own `time`"),
        (fewest_shots, "the same shots"),
    ],
)
def test_check_finds_a_batch_that_is_played_wrongly(fault, words):
    problem = starter("t1")
    adapter = AllAtOnce(problem)
    adapter.run_batch = lambda jobs: fault(adapter.device, jobs)
    (failed,) = [check for check in ml.check_device(problem, adapter) if check.passed is False]
    assert failed.name == "batches"
    assert words in failed.detail


@pytest.mark.parametrize("kind", [OneByOne, AllAtOnce])
def test_check_passes_a_sound_device_on_the_wire(kind):
    problem, address = starter("t1", run__timeout=PATIENCE), free_address()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(ml.serve_device, kind(problem), connect=address, timeout=PATIENCE)
        verdicts = {c.name: c.verdict for c in ml.check_device(problem, listen=address)}
    assert verdicts.get("batches") == ("ok" if kind is AllAtOnce else None)
