"""Whether a problem that is handed in is the one that a run stored."""

import logging
from collections.abc import Mapping
from typing import Any

from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.section import Section
from metroloop.controller.problem import Problem, require_problem

_log = logging.getLogger(__name__)
_Table = Mapping[str, Any]
#: The sections that must agree in every key.
_FIXED = ("channel", "prior", "cost", "strategy")
#: The keys of [run] that say when it ends. `resume` and `analyse` rewrite the stored ones.
_ENDS = ("rounds", "precision", "uses", "duration", "total_shots")


def matched(given: Problem, tables: Mapping[str, _Table], files: Mapping[str, bytes]) -> Problem:
    """`given` with the stored [run], or an InputError if it is other physics than `tables`.

    A run may go on with another device, so a difference there gets only a warning.
    """
    require_problem(given)
    run = given.run
    differences = _differences(run, run.to_table(), tables["run"])
    _refuse("run", {key: differences[key] for key in ("drift", "drift_time") if key in differences})
    for key, words in differences.items():
        if key not in _ENDS and run.is_stated(key):
            _log.warning("problem: run.%s %s; the run keeps its own", key, words)
    # A run from before `circuits` existed had one a round.
    stored_run = (
        dict.fromkeys(_ENDS)
        | {"circuits": 1, "targets": None, "apart": False}
        | dict(tables["run"])
    )
    given = given.changed({f"run.{key}": value for key, value in stored_run.items()})

    own = given.to_tables()
    for name in _FIXED:
        _refuse(name, _differences(getattr(given, name), own[name], tables[name]))
    for name in ("knobs", "target", "imperfections"):
        _refuse(name, _differences_of_tables(own.get(name, {}), tables.get(name, {})))
    _check_nuisances(given, tables.get("nuisance", {}))
    for name in (*_FIXED, "nuisance"):
        if any(files.get(file) != data for file, data in getattr(given, name).files().items()):
            raise InputError(f"problem: the file in its [{name}] differs from the stored run's")
    in_device = given.device.files()
    if any(files.get(f) != data for f, data in given.files().items() if f not in in_device):
        raise InputError("problem: a file in its [target] differs from the stored run's")
    if differences := _differences(given.device, own["device"], tables["device"]):
        keys = "kind" if "kind" in differences else ", ".join(differences)
        _log.warning("problem: its [device] is used, though the stored run had another %s", keys)
    return given


def _check_nuisances(given: Problem, stored: Mapping[str, _Table]) -> None:
    priors = given.nuisance.keyed()
    if lone := sorted(priors.keys() ^ stored.keys()):
        _refuse("nuisance", dict.fromkeys(lone, "is a nuisance in only one of them"))
    for name, prior in priors.items():
        differences = _differences(prior, prior.to_table(), stored[name])
        _refuse("nuisance", {f"{name}.{key}": words for key, words in differences.items()})


def _differences(section: Section, table: _Table, stored: _Table) -> dict[str, str]:
    """Words for each key in which the section's table and the stored one differ.

    A stored table lacks the keys that were unset, and those that later releases brought. Either
    way the run had their default. A yielding key that was left out had no value at all.
    """
    as_good_as_unset = section.at_default() - set(section.yielding) - stored.keys()
    differences = _differences_of_tables(table, stored)
    return {key: words for key, words in differences.items() if key not in as_good_as_unset}


def _differences_of_tables(table: _Table, stored: _Table) -> dict[str, str]:
    return {
        key: f"is {_shown(table.get(key))} here and {_shown(stored.get(key))} in the stored run"
        for key in {**stored, **table}
        if table.get(key) != stored.get(key)
    }


def _shown(value: object) -> str:
    return "unset" if value is None else f"{value!r:.80}"


def _refuse(section: str, differences: Mapping[str, str]) -> None:
    if differences:
        listed = "; ".join(f"{section}.{key} {words}" for key, words in differences.items())
        raise InputError(f"problem: its [{section}] differs from that of the stored run: {listed}")
