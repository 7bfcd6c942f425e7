"""The public face: what `data/promised.json` lists stays, and nothing joins it by accident."""

import dataclasses
import inspect
import json

import pytest
from harness import DATA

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
