"""The hand-written numerical kernels beside the libraries' own routines, at a round's sizes."""

import numpy as np
import scipy.linalg
import scipy.optimize
from measure import median_ms, problem, ratio

from metroloop.compiler.jit import one_thread
from metroloop.compiler.problem.quadrature import integrate_prior
from metroloop.compiler.problem.spaces import fill_turns
from metroloop.compiler.problem.transfer import exponential
from metroloop.compiler.testers.ansatz import with_ancillas
from metroloop.compiler.testers.objective import Effort, objective_for
from metroloop.controller.design.settings.kernels import diagonalise
from metroloop.controller.inference.renewal.mixture import Mixture

PARTICLES = 8000
#: The settings that a Ramsey round screens.
SETTINGS = 16


def _compare(what, library, ours, repeats):
    library(), ours()
    ratio(what, median_ms(library, repeats), median_ms(ours, repeats), least=1.03)


def _eigenvectors(rng):
    """Of a phase channel's mean states, which are sparse, and of full ones."""
    full = rng.normal(size=(SETTINGS, 1, 4, 4, 2)) @ [1, 1j]
    full = full @ full.conj().swapaxes(2, 3)
    sparse = full * np.outer([1, 0, 0, 1], [1, 0, 0, 1])
    values, vectors = np.empty((SETTINGS, 4)), np.empty((SETTINGS, 4, 4), complex)
    for name, states in (("a phase", sparse), ("any channel", full)):
        _compare(
            f"eigenvectors, {name}: LAPACK / Jacobi",
            lambda states=states: np.linalg.eigh(states[:, 0]),
            lambda states=states: diagonalise(states.copy(), values, vectors),
            200,
        )


def _exponentials(rng):
    generators, coefficients = rng.normal(size=(3, 4, 4)), rng.random((3, PARTICLES))
    generators[:, 0] = 0
    _compare(
        "a qubit's exp(L t): SciPy's expm / Taylor",
        lambda: scipy.linalg.expm(np.tensordot(coefficients.T, generators, 1)),
        lambda: exponential(coefficients, generators),
        5,
    )
    angles, cosines, sines = rng.normal(0, 50, (3, PARTICLES))
    _compare(
        "a fringe: cos and sin / one tangent",
        lambda: (np.cos(angles), np.sin(angles)),
        lambda: fill_turns(angles, cosines, sines),
        50,
    )
    cloud = rng.random((PARTICLES, 3)) ** 3
    mixture = Mixture.of(cloud, np.ones(PARTICLES, dtype=np.int64))
    inverses = np.linalg.inv(mixture.roots)

    def by_numpy():
        whitened = inverses @ (cloud.T - mixture.means[:, :, None])
        logs = -np.einsum("cap,cap->cp", whitened, whitened) / 2
        return np.exp(logs - logs.max(axis=0)).cumsum(axis=0)

    _compare("a mixture: NumPy / series", by_numpy, lambda: mixture.log_density(cloud), 10)


def _ascent(rng):
    """SciPy is given a gradient for free: it climbs a parabola with as many variables, for as many
    steps as our whole climb may take. So this is the least that it could cost."""
    run = problem("noisy-su2")
    objective = objective_for(integrate_prior(run.model, 1).belief, 1, None)
    ansatz, steps = with_ancillas(run.slots, 1), 10
    start = ansatz.random(rng)
    curvatures = np.geomspace(1, 100, 2 * len(start))
    options = {"maxiter": steps, "ftol": 0, "gtol": 0}

    def by_scipy():
        def parabola(x):
            return x @ (curvatures * x) / 2, curvatures * x

        ones = np.ones(len(curvatures))
        return scipy.optimize.minimize(parabola, ones, jac=True, method="L-BFGS-B", options=options)

    _compare(
        "L-BFGS: SciPy's overhead alone / our whole climb",
        by_scipy,
        lambda: objective.climb(ansatz, start, Effort(steps, 0.0)),
        50,
    )


def kernels() -> None:
    rng = np.random.default_rng(0)
    with one_thread():
        _eigenvectors(rng)
        _exponentials(rng)
        _ascent(rng)
