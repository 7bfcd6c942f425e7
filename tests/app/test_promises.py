"""The public face: what `data/promised.json` lists stays, and nothing joins it by accident."""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest
from chips import chip
from click.testing import CliRunner
from harness import DATA, PATIENCE, drive, free_address, served, start, starter

import metroloop as ml
from metroloop.backends.wire import messages
from metroloop.cli.main import app
from metroloop.compiler.problem.knobs.axis import Range
from metroloop.compiler.problem.nuisance import NOT_OF_THE_CHANNEL
from metroloop.controller.inference.fringes import Fringe as Fringe
from metroloop.controller.problem import _SECTIONS
from metroloop.controller.rounds.tracking.motion import Jump

PROMISED = json.loads((DATA / "promised.json").read_text())


def arguments(thing):
    """In order, with a star before those that go by name only."""
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    if dataclasses.is_dataclass(thing):
        return [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
    if hasattr(thing, "model_fields"):
        return [f"*{name}" for name in thing.model_fields]
    parameters = inspect.signature(thing).parameters.values()
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + p.name
        for p in parameters
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]


def test_the_names_and_their_arguments():
    assert {name: " ".join(arguments(getattr(ml, name))) for name in ml.__all__} == PROMISED[
        "names"
    ]


@pytest.mark.parametrize("name", PROMISED["members"])
def test_the_methods_and_properties(name):
    assert set(PROMISED["members"][name].split()) <= set(dir(getattr(ml, name)))


def test_the_commands_and_their_flags():
    flags = {
        name: " ".join(flag for p in command.params for flag in [*p.opts, *p.secondary_opts])
        for name, command in app.commands.items()
    }
    assert flags == PROMISED["commands"]


def test_every_commands_json_keys():
    starter("phase", run__rounds=3)
    Path("scan.csv").write_text("shots,ones\n10,3\n")
    few = "phase.toml --set run.rounds=3 --set run.particles=200"
    address = free_address()
    lines = {
        "init": "phase",
        "solve": "phase.toml --fisher",
        "compile": "phase.toml --out c",
        "run": f"{few} --out run",
        "resume": "run",
        "analyse": "phase.toml scan.csv",
        "device": f"{few} --connect {address}",
        "check": "phase.toml",
        "keys": "",
        "study": f"{few} --exact --workers 1",
        "compare": "phase.toml --out c --strategies greedy --workers 1",
        "report": "run",
        "export": "run",
    }
    assert list(PROMISED["json"]) == list(app.commands)
    for name in app.commands:
        waiting = name == "device" and start("run", *few.split(), "--listen", address)
        done = CliRunner().invoke(app, [name, *lines[name].split(), "--json"])
        assert done.exit_code == 0, done.output
        assert set(keys_of(json.loads(done.stdout))) == set(PROMISED["json"][name].split()), name
        assert not waiting or (waiting.communicate(timeout=PATIENCE) and waiting.returncode == 0)


def keys_of(data, prefix=""):
    """Nested keys as `region.low`, but for those that the user's problem names, and those of the
    separate solutions and the imperfections that only some runs have."""
    varying = ("problem", "nuisance", "knobs", "solutions", "error_budget")
    for key, value in data.items():
        yield prefix + key
        inner = value[0] if isinstance(value, list) and value else value
        if isinstance(inner, dict) and key not in varying:
            yield from keys_of(inner, f"{prefix}{key}.")


def test_the_wires_messages():
    """A released device's side of a conversation, and the keys of each reply."""
    conversation = json.loads((DATA / "format-1/wire.json").read_text())
    with served(starter("su2", run__rounds=2, run__shots=2)) as (running, ask, _):
        job = {}
        for message, promised in conversation:
            reply = ask(json.dumps(message).replace("RUN", job.get("run", "")).encode())
            assert reply["type"] == promised["type"]
            assert set(promised["keys"]) <= set(keys_of(reply))
            job = reply if reply["type"] == "job" else job
            names = {name for name, _, _ in job["circuit"]["gates"]}
            assert "sense" in names
            assert names <= {"sense", "rz", "sx", "x", "cz", "delay"}
        assert running.result().shots == 4


def promised(group, name):
    return set(PROMISED[group][name].split())


def test_the_json_keys_that_only_some_runs_have():
    # A result lists these two records as they are, and only rare outcomes lead to either.
    assert set(Fringe._fields) == promised("nested", "solutions")
    assert set(Jump._fields) == promised("nested", "jumps")
    few = {"run__rounds": 2, "run__particles": 200}
    data = drive(starter("scan", **few)).to_data()
    assert set(data["nuisance"]["t2"]) == promised("nested", "nuisance")
    channel = ml.Lindblad(parameters=["x", "z"], hamiltonian={"X": "x", "Z": "z"})
    run = ml.RunSettings(rounds=2, particles=200)
    of_two = ml.Problem(channel, ml.Uniform(low=[0, 0], high=[1, 1]), ml.MSE(), run=run)
    for problem, kind in ((starter("su2", **few), "ball"), (of_two, "ellipsoid")):
        region = drive(problem).to_data()["region"]
        assert region["kind"] == kind
        assert set(region) == promised("nested", kind)
    (target, _) = ml.run(chip(2)).to_data()["targets"]
    assert set(keys_of(target)) == promised("nested", "targets")


def test_the_keys_that_a_device_may_send():
    """Those inside `capabilities` are the arguments of the public classes."""
    keys = {kind: " ".join(model.model_fields) for kind, model in messages._REQUESTS.items()}
    assert keys == PROMISED["from_device"]


def test_the_keys_that_the_controller_sends():
    optional = {"knobs": {"shift": 1.0}, "target": (0,), "layer": 0, "steps_gone": 1.0}
    optional |= {"estimate": [0.0], "uncertainty": [1.0]}
    tester = ml.solve(starter("phase"), bound=False).tester
    jobs = [
        ml.Job("run", 1, 1, 1, None, ml.Circuit((ml.Gate("sense", (0,)),), (0,)), **optional),
        ml.Job("run", 2, 1, 1, None, None, tester),
    ]
    keys = {key for job in jobs for key in keys_of(job.to_data())}
    assert keys == promised("from_controller", "job")

    with served(starter("phase", run__rounds=1, run__shots=20, run__circuits=2)) as (_, ask, _):
        replies = [ask({"type": "unheard of"})]
        replies.append(ask({"type": "hello", "version": 1, "capabilities": {"max_circuits": 2}}))
        batch = replies[-1]
        results = [{"id": job["id"], "counts": {"0x0": job["shots"]}} for job in batch["jobs"]]
        replies.append(ask({"type": "results", "run": batch["run"], "results": results}))
        ask({"type": "bye"})
    assert [reply["type"] for reply in replies] == ["error", "batch", "done"]
    for reply in replies:
        assert set(reply) == promised("from_controller", reply["type"])


def test_the_sections_and_kinds_of_a_problem_file():
    """Each kind names a public class, whose arguments are its keys and are pinned above."""
    assert " ".join(_SECTIONS) == PROMISED["file"]["sections"]
    assert _SECTIONS["run"] is ml.RunSettings
    assert _SECTIONS["strategy"] is ml.Strategy
    kinds = {
        f"{name}.{kind}": own
        for name, section in _SECTIONS.items()
        for kind, own in section.kinds().items()
        if own.__module__.startswith("metroloop.")  # Other tests define kinds of their own.
    }
    assert kinds == {kind: getattr(ml, name) for kind, name in PROMISED["kinds"].items()}
    assert " ".join(inspect.signature(Range).parameters) == PROMISED["file"]["knob_range"]
    assert " ".join(NOT_OF_THE_CHANNEL) == PROMISED["file"]["own_nuisances"]
