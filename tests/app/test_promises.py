"""The public face: what `data/promised.json` lists stays, and nothing joins it by accident."""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest
from click.testing import CliRunner
from harness import DATA, free_address, served, start, starter

import metroloop as ml
from metroloop.cli.main import app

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
        assert not waiting or (waiting.communicate(timeout=60) and waiting.returncode == 0)


def keys_of(data, prefix=""):
    """Nested keys as `region.low`, but for those that the user's problem names, and those of the
    separate solutions that only some outcomes leave."""
    for key, value in data.items():
        yield prefix + key
        inner = value[0] if isinstance(value, list) and value else value
        if isinstance(inner, dict) and key not in ("problem", "nuisance", "solutions"):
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
