"""The simulation against Qiskit's density matrices, and its gradient against differences."""

import numpy as np
import pytest
from harness import generator, starter
from qiskit.quantum_info import DensityMatrix, Kraus, Operator
from systems import random_kraus

import metroloop as ml
from metroloop.compiler.circuits.circuit import RESET, SENSE, Gate
from metroloop.compiler.problem.quadrature import integrate_round
from metroloop.compiler.tuning.chain import simulation_of
from metroloop.compiler.tuning.engine import Engine
from metroloop.compiler.tuning.long.teeth import Around, Teeth
from metroloop.compiler.tuning.shallow.moves import Moves, sparsity, tightened
from metroloop.compiler.tuning.shallow.sketch import circuit_of
from metroloop.compiler.tuning.shallow.template import Template
from metroloop.compiler.tuning.shallow.wiring import Wiring
from metroloop.controller.studies.one_round import bench_of

SEQUENTIAL = {"strategy__kind": "sequential", "strategy__copies": 2}
NOISY = {"device__two_qubit_error": 0.02, "device__readout_error": [0.01, 0.05]}
CASES = {
    "su2": lambda: starter("su2", channel__damping=0.3, strategy__copies=2, **NOISY),
    "thermometry": lambda: starter("thermometry", **SEQUENTIAL, **NOISY),
    "a line with lifetimes": lambda: starter("phase", **SEQUENTIAL),
}
LINE = ml.Capabilities(
    coupling=((1, 0), (1, 2)),
    one_qubit_gates="rz_sx",
    two_qubit_gate="ecr",
    delay_step=1e-9,
    reset=True,
    calibration=ml.Calibration(
        qubits=[ml.QubitNoise(t1=20e-6, t2=15e-6, readout=(0.01, 0.04))],
        gates=[
            ml.GateNoise(name="ecr", error=0.03, duration=4e-7),
            ml.GateNoise(name="sense", duration=1e-6),
        ],
    ),
)


def engine_of(problem):
    belief = integrate_round(problem.model, problem.slots.copies).belief
    return Engine(belief, problem.slots, problem.channel.times[0])


def parts_of(problem, device=None, *, loose):
    bench, engine = bench_of(problem, device or problem.capabilities()), engine_of(problem)
    wiring = Wiring(bench, 3, engine.time)
    sketch = Moves(wiring, problem.slots, generator(1)).random(3, 6, loose=loose)
    return bench, engine, wiring, sketch


def check_gradient(value, x):
    directions = generator(2).normal(size=(4, len(x)))
    differences = [(value(x + 1e-6 * d)[0] - value(x - 1e-6 * d)[0]) / 2e-6 for d in directions]
    assert directions @ value(x)[1] == pytest.approx(differences, rel=1e-5)


def random_teeth(between, qubits, probe_qubits=1):
    shape = len(between) + 1, 2**qubits, 2**qubits, 2
    unitaries = np.linalg.qr(generator(3).normal(size=shape) @ [1, 1j]).Q
    return Teeth(unitaries, between, probe_qubits)


@pytest.mark.parametrize("case", CASES)
def test_the_gradient_of_a_noisy_circuit(case):
    problem = CASES[case]()
    _, engine, wiring, sketch = parts_of(problem, LINE if "line" in case else None, loose=True)
    template = Template((*sketch[:9], Gate(RESET, (1,)), *sketch[9:]), wiring, problem.slots)
    check_gradient(lambda x: engine.value(template, x), template.x)


def test_the_gradient_of_a_long_comb_and_of_the_price_of_gates():
    problem = starter("su2", channel__damping=0.2, **SEQUENTIAL)
    engine, family = engine_of(problem), Around(random_teeth((SENSE, RESET, SENSE), 2))
    x = generator(4).normal(0, 0.3, len(family.x))
    check_gradient(lambda x: engine.value(family, x), x)
    check_gradient(sparsity, 10 * x)


@pytest.mark.parametrize("case", CASES)
def test_the_search_sees_the_circuit_that_the_device_plays(case):
    problem = CASES[case]()
    bench, engine, wiring, sketch = parts_of(problem, LINE if "line" in case else None, loose=False)
    template = Template(sketch, wiring, problem.slots)
    placed = bench.target.place(circuit_of(template.sketch(template.x), problem.slots), engine.time)
    played = simulation_of(placed, bench.noise, engine.time)(engine.channels)
    assert template.chances(engine.channels) == pytest.approx(played, abs=1e-12)


def test_free_angles_become_gates_that_do_the_same():
    problem = starter("su2", strategy__copies=2)
    _, engine, wiring, sketch = parts_of(problem, loose=True)
    angles = iter([0.0, np.pi, 1.0, -2.0, -np.pi, 7.5])
    sketch = tuple(g._replace(params=(next(angles),)) if g.name == "phase" else g for g in sketch)
    loose, tight = (Template(s, wiring, problem.slots) for s in (sketch, tightened(sketch)))
    assert tight.chances(engine.channels) == pytest.approx(loose.chances(engine.channels))


@pytest.mark.parametrize("levels", [2, 3])
def test_a_few_nodes_give_a_combs_probabilities_at_every_point(levels):
    kraus, probe = random_kraus(generator(5), levels, levels), levels - 1
    problem = ml.Problem(
        ml.PythonChannel(model=lambda t: kraus * np.exp(1j * t[0] * np.arange(levels))),
        ml.Uniform(low=0, high="2*pi"),
        ml.Cosine(),
        strategy=ml.Strategy(kind="sequential", copies=5, ancillas=1),
    )
    engine = engine_of(problem)
    teeth = random_teeth((SENSE, SENSE, RESET, SENSE, SENSE, RESET, SENSE), probe + 1, probe)
    assert len(engine.channels) <= 2 * 5 * (levels - 1) + 1 < len(engine.belief.points)
    found = engine.joint(teeth.chances) / engine.belief.weights
    for point in 3, 17:
        use = np.pad(problem.channel.kraus(engine.belief.points[point]), [(0, 0), *[(0, 1)] * 2])
        use = use[:, : 2**probe, : 2**probe]
        if levels == 3:  # A probe outside the channel's levels is taken to be in the lowest.
            use = np.concatenate([use, use @ np.eye(4, k=3)])
        state = DensityMatrix.from_int(0, 2**teeth.qubits)
        for unitary, name in zip(teeth.unitaries, (*teeth.between, None), strict=True):
            state = state.evolve(Operator(unitary))
            if name == SENSE:
                state = state.evolve(Kraus(list(use)), list(range(probe)))
            elif name == RESET:
                state = state.reset([probe])
        assert found[:, point] == pytest.approx(state.probabilities(), abs=1e-7)
