"""The general testers of live rounds, against scores from semidefinite programmes."""

import pytest
from harness import generator
from systems import defect

import metroloop as ml
from metroloop.compiler.problem.quadrature import integrate_round
from metroloop.compiler.testers.objective import objective_for
from metroloop.compiler.testers.quick_general import quick_general


@pytest.mark.parametrize(
    ("damping", "sequential", "general"), [(0.5, 0.5166062, 0.5168794), (1, 0.25, 0.25)]
)
def test_the_quick_search_beats_any_fixed_order(damping, sequential, general):
    strategy = ml.Strategy(kind="general", copies=2)
    problem = ml.Problem(ml.SU2(damping=damping), ml.Haar(), ml.Fidelity(), strategy=strategy)
    objective = objective_for(integrate_round(problem.model, problem.slots.copies).belief, 2, None)
    tester = quick_general(objective, problem.slots, generator(0))
    score = objective.score(objective.gain(tester))
    assert (sequential + general) / 2 - 1e-6 < score < general + 1e-6
    assert defect(tester) < 1e-9
