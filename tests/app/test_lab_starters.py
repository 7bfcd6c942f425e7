"""The lab starters, as `metroloop init` prints them."""

import re

import numpy as np
import pytest
from harness import as_printed, drive

import metroloop as ml
from metroloop.reporting.chip.wording import summary_of

ON_ONE_QUBIT = ["ramsey", "t1", "echo", "amplitude", "rabi", "spectroscopy", "gate", "chip"]


@pytest.mark.parametrize("name", [*ON_ONE_QUBIT, "zz", "cz"])
def test_it_takes_two_or_three_submissions(name):
    assert as_printed(name).run.rounds in (2, 3)


@pytest.mark.parametrize("targets", [None, [0, 1]])
def test_the_summary_gives_the_pi_amplitude(targets):
    changes = {"run__targets": targets, "strategy__repeats": 1, "run__rounds": 2, "nuisance": {}}
    problem = as_printed("amplitude", device=ml.IdealDevice(truth=62.5e6), **changes)
    lines = dict(summary_of(drive(problem), problem))
    value, bar = map(float, re.findall(r"\d\.\d+", lines["π amplitude"]))
    assert abs(value - 0.2) < 5 * bar < 0.002


@pytest.mark.parametrize(("other", "line"), [(0, 11e3), (1, 11e3 - 47e3)])
def test_zz_counts_a_detuning_as_ramsey_does_and_lets_the_qubits_decay(other, line):
    """The other qubit's flip raises this one's frequency by zz, and so lowers its detuning."""
    keys = {"detuning_0": 11e3, "detuning_1": -5e3, "t1_0": 50e-6, "t1_1": 1e9, "t_phi": 100e-6}
    kraus = as_printed("zz").channel.kraus(47e3, 7e-6, keys)
    own = kraus[:, 2 * other : 2 * other + 2, 2 * other : 2 * other + 2]
    ramsey = ml.Ramsey(time=7e-6, t2=50e-6).kraus(line)
    found, wanted = (np.einsum("kab,kcd->ac", each, each.conj()) / 2 for each in (own, ramsey))
    assert found[0, 1] == pytest.approx(wanted[0, 1], abs=1e-9)
    assert found[1, 1] == pytest.approx(np.exp(-7 / 50) / 2)
