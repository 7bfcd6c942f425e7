import numpy as np
import pytest
from harness import generator, starter

import metroloop as ml
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.own_models.estimator_search import EstimatorSearch
from metroloop.compiler.testers.objective import objective_for

COUNT = 4000
RNG = generator(5)
SKEWED = 2 + RNG.gamma(2.0, size=(COUNT, 1))
WEIGHTS = RNG.dirichlet(np.full(COUNT, 3.0))


def own(function, **keys):
    return ml.PythonCost(function=function, **{"sense": "minimize"} | keys)


def spelled_out(cost, space="flat"):
    sense = "maximize" if cost.maximize else "minimize"
    return own(lambda t, e: cost.value(np.atleast_2d(t.T), e.ravel()), sense=sense, space=space)


def best(cost, points):
    return EstimatorSearch(cost, points, WEIGHTS).best(WEIGHTS)


def test_estimates_on_many_points_have_their_closed_forms():
    theta = SKEWED[:, 0]
    relative = best(own(lambda t, e: (1 - e[0] / t[0]) ** 2), SKEWED)
    assert relative == pytest.approx([WEIGHTS @ (1 / theta) / (WEIGHTS @ theta**-2)], rel=1e-9)
    logarithmic = best(own(lambda t, e: np.log(t[0] / e[0]) ** 2), SKEWED)
    assert logarithmic == pytest.approx([np.exp(WEIGHTS @ np.log(theta))], rel=1e-4)
    pinball = best(own(lambda t, e: np.maximum(9 * (t[0] - e[0]), e[0] - t[0])), SKEWED)
    assert WEIGHTS @ (theta < pinball) == pytest.approx(0.9, abs=2e-3)


@pytest.mark.parametrize("seed", range(8))
def test_the_heavier_of_two_close_rivals_wins(seed):
    rng = generator(seed)
    is_upper = rng.random(COUNT) < 0.5
    points = (is_upper + 0.01 * rng.normal(size=COUNT))[:, None]
    found = best(own(lambda t, e: 1.0 * (abs(t[0] - e[0]) > 0.1)), points)
    assert found == pytest.approx([1.0 * (WEIGHTS @ is_upper > 0.5)], abs=0.1)


@pytest.mark.parametrize(
    ("channel", "cost", "space", "centre", "width", "tolerance"),
    [
        (ml.Thermometry(time=0.1), ml.RelativeMSE(), "flat", [8.0], 2.0, 1e-7),
        (ml.Phase(), ml.Cosine(), "circle", [0.0], 0.1, 0.02),
        (ml.SU2(), ml.Fidelity(), "su2", [0.9, -0.9, 0.9], 0.03, 0.02),
        (ml.SU2(), ml.MSE(weights=[1, 0, 4]), "flat", [0.3, 0.2, 0.1], 0.2, 1e-7),
    ],
)
def test_a_stand_in_values_a_tester_as_the_cost_does(
    channel, cost, space, centre, width, tolerance
):
    """The curved ones lie across their space's seam."""
    draws = centre + width * generator(1).normal(size=(300, len(centre)))
    problem = ml.Problem(channel, ml.Samples.of(draws), cost)
    points = np.mod(draws, 2 * np.pi) if space == "circle" else draws
    points = cost.geometry(np.zeros(3)).canonical(points) if space == "su2" else points
    weights, tester = np.full(300, 1 / 300), ml.solve(problem, bound=False).tester
    exact = Belief(problem.model, points, weights)
    lift = EstimatorSearch(spelled_out(cost, space), points, weights).stand_in()
    gains = [
        objective_for(b, 1, channel.times[0]).gain(tester) for b in (exact.scored_by(lift), exact)
    ]
    assert gains[0] == pytest.approx(gains[1], rel=tolerance)


def test_a_cost_with_no_slope_has_no_stand_in():
    points, weights = np.arange(50.0)[:, None], np.full(50, 1 / 50)
    assert (
        EstimatorSearch(own(lambda t, e: 1.0 * (t[0] != e[0])), points, weights).stand_in() is None
    )


def test_a_job_tells_the_posteriors_mean_without_a_search_over_all_particles():
    particles, calls = 4000, []

    def squared_error(theta, guess):
        calls.append(1)
        return float(theta[0] - guess[0]) ** 2

    problem = starter("ramsey", run__particles=particles, device__kind="ideal")
    controller = ml.Controller(problem.changed({"cost": own(squared_error)}))
    device = ml.open_device(problem)
    for _ in range(10):
        job = controller.suggest()
        controller.ingest(job, device.run(job))
    calls.clear()
    job = controller.suggest()
    assert len(calls) < particles
    result = controller.report()
    assert job.estimate == pytest.approx(result.estimate, rel=1e-6)
    assert job.uncertainty == pytest.approx(result.uncertainty, rel=1e-6)
