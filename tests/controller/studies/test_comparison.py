"""One round, whatever else the problem says of runs."""

import pytest
from harness import starter

import metroloop as ml

pytestmark = pytest.mark.usefixtures("brief_tuning")
BOTH = {"strategies": ["greedy", "parallel"], "workers": 1}


def test_tuning_wins_back_what_noise_takes_and_the_page_says_so():
    problem = starter("phase", channel__damping=0.3, device__two_qubit_error=0.01)
    comparison = ml.compare(problem, **BOTH)
    greedy, parallel = comparison.rows
    assert parallel.noisy_score < greedy.noisy_score < parallel.tuned_score < parallel.bound
    tuned = ml.compile(problem.changed({"strategy.copies": 2}), tune=True)
    assert comparison.fronts[1][-1] == [tuned.two_qubit_gates, tuned.noisy_score]
    assert parallel.tuned_two_qubit_gates == tuned.two_qubit_gates
    assert greedy.tuned_score is None
    ml.export(comparison, out="c")
    assert "On aer, run the tuned parallel circuit" in ml.report("c").read_text()
    panel = ml.figures("c")["comparison"].axes[1]
    levels = {line.get_ydata()[0] for line in panel.lines}
    assert panel.get_xlabel() == "two-qubit gates"
    assert {greedy.noisy_score, parallel.bound} <= levels


def test_repeats_and_budgets_are_set_aside_with_a_warning():
    plain = starter("gate", strategy__repeats=1, strategy__overhead=1e-3, device__readout_error=0)
    problem = plain.changed({"strategy.repeats": 64, "run.uses": 1, "run.duration": 1})
    comparison = ml.compare(problem, **BOTH)
    assert comparison.rows == ml.compare(plain, **BOTH).rows
    assert "without strategy.repeats and run.uses and run.duration" in comparison.warnings[0]
    ml.export(comparison, out="c")
    assert "without strategy.repeats" in ml.report("c").read_text()
    for solution in ml.solve(problem), ml.compile(problem).solution:
        assert "strategy.repeats" in solution.warnings[0]
    with pytest.raises(ml.InputError, match="no part in a comparison"):
        ml.compare(problem, sweep=("strategy.repeats", [1, 2]))


def test_nuisances_are_averaged_over():
    """One use of a phase scores 1/2 + 1/4 of the mean contrast."""
    dephasing = starter("phase", nuisance__dephasing={"kind": "uniform", "low": 0, "high": 0.2})
    for score in ml.solve(dephasing).score, ml.compile(dephasing, tune=True).noisy_score:
        assert score == pytest.approx(0.7, abs=1e-3)
    with pytest.raises(ml.InputError, match="nuisance"):
        ml.fisher(dephasing)
    prior = {"kind": "uniform", "low": [0, 0], "high": [0.2, 0.2]}
    readout = starter("phase", nuisance__readout=prior, strategy__ancillas=0)
    for row in ml.compare(readout, uses=1, **BOTH).rows:
        assert (row.score, row.noisy_score) == pytest.approx((0.75, 0.7), abs=1e-3)


def test_weights_pick_out_a_parameter():
    """A turn by 2 θ about one axis has a Fisher information of 4."""
    prior = ml.Gaussian(mean=[0, 0, 0], std=[0.01] * 3)
    problem = ml.Problem(ml.SU2(), prior, ml.MSE(weights=[0, 0, 2]))
    (row,) = ml.compare(problem, uses=1, strategies=["parallel"], workers=1).rows
    for score in row.score, row.noisy_score, row.tuned_score:
        assert 2 / score - 1e4 == pytest.approx(4, abs=0.01)
