import re
import runpy

import numpy as np
import pytest
from exported import earned
from flips import flipped_phase
from harness import ROOT, starter

import metroloop as ml
from metroloop.compiler.tuning.long import solve
from metroloop.compiler.tuning.long.bound import information_bound

SHARP = 1e-3


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(solve, "_STEPS", 800)


def comb(copies, ancillas, name="phase", **changes):
    strategy = ml.Strategy(kind="sequential", copies=copies, ancillas=ancillas)
    return starter(name, strategy=strategy, **changes)


def sharp(copies, ancillas, **changes):
    return comb(copies, ancillas, prior=ml.Gaussian(mean=1, std=SHARP), cost=ml.MSE(), **changes)


def information(score):
    return 1 / score - SHARP**-2


def test_seven_copies_meet_the_closed_form():
    solution = ml.solve(comb(7, 2))
    assert solution.bound == pytest.approx(np.cos(np.pi / 18) ** 2, abs=1e-12)
    assert 0 <= solution.gap < 1e-6
    assert not solution.warnings
    with pytest.raises(ml.InputError, match="compile"):
        _ = solution.comb


def test_32_noiseless_copies_meet_the_heisenberg_limit(brief):
    solution = ml.solve(sharp(32, 0))
    assert information(solution.score) == pytest.approx(32**2, rel=1e-3)
    assert information(solution.bound) == pytest.approx(32**2, rel=1e-2)
    assert solution.gap >= 0


def test_resets_pass_what_unitary_teeth_can_reach():
    """QMetro++ found 39.82 with a bound of 52.08, and unitary teeth reach 30.87."""
    solution = ml.solve(sharp(10, 1, channel__damping=0.25))
    assert 39.82 < information(solution.score) < 52.08 < information(solution.bound) < 52.2
    missing = 1 - information(solution.score) / information(solution.bound)
    assert solution.gap_share == pytest.approx(missing, rel=1e-3)
    assert solution.optimality.startswith("not shown")


@pytest.mark.parametrize(("copies", "ancillas"), [(5, 2), (8, 1), (16, 1)])
def test_a_comb_corrects_flips_in_any_basis(copies, ancillas, monkeypatch):
    monkeypatch.setattr(solve, "_STEPS", 100)
    solution = ml.solve(sharp(copies, ancillas, channel=flipped_phase(0.1, seed=copies)))
    assert information(solution.score) == pytest.approx(copies**2, rel=1e-4)
    assert solution.is_optimal


def test_the_bound_on_information_holds_where_the_optimum_is_known():
    """It is 2.179267 for two copies (Liu, Hu, Yuan and Yang), and a contrast squared for one."""
    two, one = sharp(2, None, channel__damping=0.5), sharp(1, None, channel__dephasing=0.1)
    assert 2.179267 <= information_bound(two.model, two.slots, 1, 1, 1e-6) < 2.8
    assert information_bound(one.model, one.slots, 1, 1, 1e-6) == pytest.approx(0.64, rel=1e-2)


def test_an_exported_comb_with_resets_earns_its_score_in_aer_alone(brief, monkeypatch):
    start = solve._start
    monkeypatch.setattr(solve, "_start", lambda slots, n, _, rng: start(slots, n, 2, rng))
    compiled = ml.compile(comb(5, 1, channel__damping=0.1), out="c")
    assert "reset" in compiled.circuit.names
    assert compiled.circuit.uses == 5
    assert earned("c", 0.1) == pytest.approx(compiled.score, abs=1e-7)


def test_a_comb_too_costly_to_search_gives_way_to_a_shorter_one(brief, monkeypatch):
    monkeypatch.setattr(solve, "_MOST_WORK", 0.4)
    compiled = ml.compile(comb(32, 1), out="c")
    assert "discards" in compiled.solution.warnings[0]
    assert compiled.circuit.uses == 32
    assert earned("c", 0) == pytest.approx(compiled.score, abs=1e-7)
    assert compiled.score > 0.85


def test_without_a_bound_it_says_so(brief):
    solution = ml.solve(comb(5, 0, prior=ml.Uniform(low=0, high=1)))
    assert solution.bound is solution.gap is None
    assert "may not be the best" in solution.warnings[0]


def test_a_device_that_declares_no_reset_gets_none(brief, brief_tuning):
    from metroloop.controller.studies.one_round import bench_of, tune_round

    problem = sharp(5, 1, channel__damping=0.25)
    tuned = tune_round(problem, bench_of(problem, ml.Capabilities(reset=False)), effort=0.2)
    assert "reset" not in tuned.compiled.circuit.names
    assert tuned.compiled.circuit.uses == 5
    with pytest.raises(ml.InputError, match="does not declare `reset`"):
        bench_of(problem, ml.Capabilities()).target.place(ml.compile(problem).circuit, None)


def test_what_is_too_long_is_refused():
    for copies, ancillas in (33, 1), (5, 4), (5, None):
        with pytest.raises(ml.InputError, match=r"or 32 with .*ancillas = 3 or less"):
            comb(copies, ancillas)
    for call in ml.Controller, ml.fisher, lambda p: ml.compile(p, out="c", rounds=2):
        with pytest.raises(ml.InputError, match="at most 4 copies"):
            call(comb(5, 1))


@pytest.mark.slow
def test_the_reference_scores():
    assert ml.solve(comb(15, 3)).score == pytest.approx(np.cos(np.pi / 34) ** 2, abs=1e-6)
    assert ml.solve(comb(8, 2, channel__damping=0.1)).score > 0.944304
    for damping, copies, known in (0.25, 10, 39.82), (0.25, 20, 59.82), (0.1, 12, 91.04):
        assert information(ml.solve(sharp(copies, 1, channel__damping=damping)).score) > known


@pytest.mark.slow
def test_the_papers_study_goes_past_four_copies(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["", "--uses", "5"])
    runpy.run_path(ROOT / "examples/paper/phase_by_uses.py")
    comb, shots = map(float, re.findall(r"0\.\d+", capsys.readouterr().out))
    assert comb > shots + 1e-4
