"""A scan that is too large is refused before it is parsed, and every error has words."""

import errno
import itertools
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from harness import starter

import metroloop as ml
from metroloop.cli.main import app
from metroloop.compiler import limits
from metroloop.compiler.schema import frames, gate_words, tables
from metroloop.files.scans import read_scan

TOO_MANY = limits.SCAN_ROWS + 1


def forbid(monkeypatch, module, parser):
    monkeypatch.setattr(module, parser, lambda *_: pytest.fail("the input was parsed"))


@pytest.mark.parametrize(("ending", "encoding"), [("\n", "utf-8"), ("\r", "utf-16")])
def test_a_file_with_too_many_rows(monkeypatch, ending, encoding):
    forbid(monkeypatch, tables, "decode")
    Path("scan.csv").write_text(f"ones,shots{ending}" + f"1,2{ending}" * 1_002_000, encoding)
    with pytest.raises(ml.InputError, match="has more than the limit of 1,000,000 rows"):
        ml.analyse(starter("phase"), "scan.csv")


@pytest.mark.parametrize(
    "table",
    [
        lambda: {"shots": np.array(2), "ones": np.ones(TOO_MANY)},
        lambda: {"shots": 2, "ones": itertools.repeat(1)},
        lambda: itertools.repeat({"shots": 2, "ones": 1}),
        lambda: np.ones(TOO_MANY, dtype=[("shots", int), ("ones", int)]),
    ],
    ids=["columns", "an endless column", "endless rows", "a structured array"],
)
def test_a_table_with_too_many_rows(monkeypatch, table):
    forbid(monkeypatch, frames, "_cells")
    with pytest.raises(ml.InputError, match="has more than the limit of 1,000,000 rows"):
        ml.analyse(starter("phase"), table())


def test_the_limit_counts_rows_and_not_titles_or_empty_lines(monkeypatch):
    monkeypatch.setattr(limits, "SCAN_ROWS", 3)
    text = "A title\nones,shots\n" + ("1,2\n" + ",\n" * 1000) * 3
    Path("scan.csv").write_text(text)
    assert len(read_scan("scan.csv", channel_kind="phase")) == 3
    Path("scan.csv").write_text(text + "1,2\n")
    with pytest.raises(ml.InputError, match="limit of 3 rows"):
        read_scan("scan.csv", channel_kind="phase")


def test_a_cell_may_hold_as_many_gates_as_the_limit():
    table = {"ones": 1, "shots": 2, "prepare": "sx " * (limits.CELL_GATES - 1) + "r(pi/2, pi)"}
    (row,) = read_scan(table, channel_kind="t1")
    assert len(row.prepare) == limits.CELL_GATES


def test_too_many_gates_in_a_cell_or_an_option(monkeypatch):
    forbid(monkeypatch, gate_words, "parse_number")
    problem, gates = starter("phase"), "rz(pi) " * (limits.CELL_GATES + 1)
    with pytest.raises(ml.InputError, match=r"row 2: measure: .* limit of 10,000 gates"):
        ml.analyse(problem, {"ones": 1, "shots": 2, "measure": ["rz(1)", gates]})
    with pytest.raises(ml.InputError, match=r"^prepare: .* limit of 10,000 gates"):
        ml.analyse(problem, {"ones": 1, "shots": 2}, prepare=gates)


def test_too_many_gates_in_a_column(monkeypatch):
    monkeypatch.setattr(limits, "COLUMN_GATES", 5)
    table = {"ones": 1, "shots": 2, "prepare": ["x x x", "x x x", "y y"]}
    assert len(read_scan(table, channel_kind="t1")) == 3
    with pytest.raises(ml.InputError, match=r"prepare: .* limit of 5 gates in all"):
        read_scan(table | {"prepare": ["x x x", "y y y"]}, channel_kind="t1")


def test_too_many_long_circuits():
    table = {"ones": 1, "shots": 2, "repeats": range(90_000, 92_000)}
    with pytest.raises(ml.InputError, match="above the limit of 100,000,000"):
        ml.analyse(starter("phase"), table)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (MemoryError(), "error: the computer ran out of memory; free some"),
        (MemoryError("Unable to allocate 8 TiB"), "out of memory (Unable to allocate 8 TiB)"),
        (OSError(errno.ENOMEM, "Cannot allocate memory"), "error: the computer ran out of memory"),
        (ml.MetroloopError(), "error: MetroloopError, with no further explanation"),
    ],
)
def test_an_error_is_never_printed_without_words(monkeypatch, error, words):
    def fail(*_, **__):
        raise error

    Path("p.toml").write_text(ml.template("scan"))
    monkeypatch.setattr(ml, "analyse", fail)
    result = CliRunner().invoke(app, ["analyse", "p.toml", "scan.csv"], catch_exceptions=False)
    assert words in result.output
    assert result.exit_code == 1
