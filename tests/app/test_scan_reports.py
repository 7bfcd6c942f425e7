"""Reports of long scans and of many targets, which take shorter ways than a replay."""

import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from harness import starter

import metroloop as ml
from metroloop.reporting import history
from metroloop.reporting.sweeps.curve import sampled_curve

MICROS = np.linspace(5, 100, 20)
TABLE = {"time_us": MICROS, "shots": 1000, "ones": np.rint(1000 * np.exp(-MICROS / 40))}


def test_a_long_scan_is_replayed_in_part_and_drawn_in_full(monkeypatch):
    result = ml.analyse(starter("t1", run__particles=500), TABLE, out="run")
    monkeypatch.setattr(history, "_FOLLOWED_ROWS", 5)
    drawn = history.RunHistory.of(ml.load_run("run"))
    assert drawn.rounds == [1, 2, 3, 4, 5, 20]
    assert drawn.records[-1].estimate == result.estimate
    replayed = [(record.job.time, record.counts) for record in ml.load_run("run").records()]
    assert [(record.job.time, record.counts) for record in drawn.recorded] == replayed


def test_a_targets_sketch_puts_its_readings_where_its_axes_say():
    ml.analyse(starter("t1", run__particles=500), TABLE | {"flux": 1}, by="flux", out="run")
    page = ml.report("run").read_text(encoding="utf-8")
    svg = ElementTree.fromstring(base64.b64decode(re.findall(r'base64,([^"]+)', page)[-1]))
    texts = {text.text: text.attrib for text in svg.findall("{*}text")}
    (dots,) = svg.findall(".//{*}path[@stroke-linecap]")
    x, y = np.array(re.findall(r"M(\S+) (\S+?)h", dots.get("d"))[::2], dtype=float).T
    left, right = (float(texts[tick]["x"]) for tick in ("30", "60"))
    assert 30 + 30 * (x - left) / (right - left) == pytest.approx(MICROS, abs=0.1)
    assert np.corrcoef(y, TABLE["ones"])[0, 1] == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize(
    ("shape", "most_calls"),
    [
        (lambda x: np.exp(-4 * x), 100),
        (lambda x: np.cos(np.pi * 799 / 40 * x) ** 2, 800),
        (lambda x: 1 / (1 + (2000 * (x - 0.53)) ** 2), 800),
    ],
    ids=["a decay", "a fringe in step with the knots", "a narrow line"],
)
def test_a_curve_is_drawn_right_from_few_evaluations(shape, most_calls):
    grid, calls = np.linspace(0, 1, 800), []
    curve = sampled_curve(lambda x: calls.append(x) or shape(x), grid, np.array([0.1, 0.53]))
    assert curve == pytest.approx(shape(grid), abs=0.01)
    assert len(calls) <= most_calls
