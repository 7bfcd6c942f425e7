"""Which warnings make a result doubtful, and where that is said."""

import csv
import json
from pathlib import Path

import numpy as np
from chips import Lifetimes, chip, played
from click.testing import CliRunner
from harness import starter

import metroloop as ml
from metroloop.cli.main import app


def command(line):
    done = CliRunner().invoke(app, [*line.split(), "--json"])
    return done.exit_code, json.loads(done.stdout)


def test_strict_exits_with_3_for_a_doubt_but_not_for_a_remark():
    starter("t1")
    micros = np.linspace(1, 200, 20)
    for name, chances in {"decay": np.exp(-micros / 60), "flat": np.full(20, 0.4)}.items():
        rows = [f"{t},{round(300 * p)},300" for t, p in zip(micros, chances, strict=True)]
        Path(f"{name}.csv").write_text("\n".join(["time_us,ones,shots", *rows, "7,NaN,300"]))
    for line in ("analyse t1.toml decay.csv --out decay", "resume decay"):
        status, result = command(f"{line} --strict")
        assert (status, result["doubtful"]) == (0, False)
        assert "1 row is left out" in result["warnings"][0]
    for line in ("analyse t1.toml flat.csv --out flat", "resume flat"):
        status, result = command(f"{line} --strict")
        assert (status, result["doubtful"]) == (3, True)
    assert command("resume flat")[0] == 0


def test_a_dead_qubit_makes_its_chip_doubtful_and_the_exports_name_it():
    def dead(chance):
        raise ml.LostShot

    result, _ = played(chip(2), Lifetimes([5e-5, 5e-5], {1: dead}), out="run")
    assert result.doubtful
    assert result.targets[1].doubtful
    assert [target["name"] for target in result.to_data()["targets"]] == ["0", "1"]
    ml.export("run")
    with Path("run/targets.csv").open(encoding="utf-8") as file:
        _, row = csv.DictReader(file)
    assert (row["name"], row["doubtful"]) == ("1", "True")
    assert set(np.load("run/rounds.npz")["name"]) == {"0", "1"}
