"""Error bars and regions are honest, over many quick runs at truths drawn from the prior."""

from dataclasses import replace

import pytest
from harness import starter
from pooling import ENOUGH, assert_calibrated, over_prior

#: Runs in which an error bar that is 1.5 times too small is missed less than once in 10,000 tries.
PLENTY = 250
T2 = {"kind": "log_uniform", "low": 20e-6, "high": 500e-6}
READOUT = {"kind": "uniform", "low": [0, 0], "high": [0.2, 0.2]}
#: Each with its starter and its changes. One unknown is kept on a grid, and several as particles.
CASES = {
    "a grid, in single shots": ("phase", {"run__rounds": 25}),
    "a grid with many fringes": ("ramsey", {"run__rounds": 12, "run__shots": 20}),
    "two unknowns": ("lindblad", {"run__rounds": 5, "run__shots": 50, "run__particles": 1000}),
    "nuisances": (
        "ramsey",
        {"channel__t2": None, "nuisance__t2": T2, "nuisance__readout": READOUT}
        | {"run__rounds": 8, "run__shots": 50, "run__particles": 2000},
    ),
    "SU(2)": ("su2", {"run__rounds": 12, "run__shots": 5, "run__particles": 1000}),
    "SU(2) in large batches": (
        "su2",
        {"run__rounds": 4, "run__shots": 1000, "run__particles": 2000},
    ),
    "repeats": (
        "phase",
        {"strategy__repeats": 16, "run__uses": 200, "run__rounds": 200, "run__shots": 4},
    ),
    "drift": (
        "phase",
        {"run__rounds": 12, "run__shots": 20, "run__drift": 0.1, "device__drift": 0.1},
    ),
}


def quick(name, **changes):
    return starter(name, **{"device__kind": "ideal", "run__particles": 500} | changes)


@pytest.mark.parametrize("case", CASES)
def test_the_error_bar_is_honest(case):
    name, changes = CASES[case]
    assert_calibrated(over_prior(quick(name, **changes), ENOUGH))


def test_large_batches_are_honest_and_would_not_pass_with_a_smaller_error_bar():
    runs = over_prior(quick("phase", run__rounds=3, run__shots=5000), PLENTY)
    assert_calibrated(runs)

    def overconfident(run):
        uncertainty = [error / 1.5 for error in run.result.uncertainty]
        return replace(run, result=replace(run.result, uncertainty=uncertainty))

    with pytest.raises(AssertionError, match="error bar is too small"):
        assert_calibrated([overconfident(run) for run in runs])
