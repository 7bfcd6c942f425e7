"""The values of knobs, and how they reach a channel."""

import math
import pickle

import numpy as np
import pytest
from harness import generator

import metroloop as ml
from metroloop.compiler.problem.belief import Belief
from metroloop.compiler.problem.channels.resonances import Line, Spectroscopy
from metroloop.compiler.problem.knobs import Axis, KnobRanges
from metroloop.compiler.problem.model import Model
from metroloop.compiler.problem.nuisance import Nuisance
from metroloop.compiler.problem.setting import Knobs
from metroloop.compiler.schema.files import Files

UNIT = ml.Uniform(low=0, high=1)


def model_of(channel, nuisance=(), **axes):
    return Model(channel, UNIT, ml.MSE(), Nuisance(**dict(nuisance)), KnobRanges(**axes))


def test_values_on_a_step_are_those_that_one_would_write():
    assert Axis.of({"low": 0.1, "high": 0.7, "step": 0.1}).values() == tuple(np.arange(1, 8) / 10)
    assert str(Axis.of({"low": -0.3, "high": 0.35, "step": 0.1}).nearest(-0.01)) == "0.0"
    assert Axis.of({"low": 0, "high": 1, "step": 0.3}).high == 0.9
    assert Axis.of({"low": 0, "high": 1e-6, "step": 4e-9}).nearest(29e-9) == 28e-9
    turns = Axis.of({"low": "-pi", "high": "pi", "step": "pi/50"})
    assert turns.count == 101
    assert turns.high <= np.pi


def test_a_long_range_is_not_listed():
    axis = Axis.of({"low": 4e9, "high": 6e9, "step": 0.1})
    assert (axis.count, axis.middle) == (2 * 10**10 + 1, 5e9)
    assert axis.nearest([0, 5000000000.26, 1e12]).tolist() == [4e9, 5000000000.3, 6e9]


@pytest.mark.parametrize(
    "written", [[3, -1, 0.5, 3], 2, {"low": -1, "high": 2}, {"low": -1, "high": 2, "step": 0.07}]
)
def test_fractions_and_values_correspond(written):
    axis, tried = Axis.of(written), generator(0).uniform(-2, 4, 50)
    assert axis.at([0, 1]).tolist() == [axis.low, axis.high]
    assert axis.at(axis.fraction_of(tried)) == pytest.approx(axis.nearest(tried))
    if axis.count < math.inf:
        values = np.array(axis.values())
        assert (axis.nearest(tried) == values[np.abs(tried[:, None] - values).argmin(1)]).all()


def test_the_section_is_stored_and_changed():
    knobs = KnobRanges(Width=[2, 1], frequency={"low": 0, "high": 1, "step": 0.3})
    assert knobs.to_table() == {"frequency": {"low": 0, "high": 1, "step": 0.3}, "width": [1, 2]}
    assert KnobRanges.from_table(knobs.to_table(), Files()) == knobs
    assert pickle.loads(pickle.dumps(knobs)) == knobs
    assert list(knobs.replace(width=None).keyed()) == ["frequency"]
    assert KnobRanges().to_table() == {}


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ({"detuning": []}, "knobs.detuning: expected a value"),
        ({"detuning": {"low": 1, "high": 0}}, "knobs.detuning: expected low ≤ high"),
        ({"detuning": {"low": 0, "high": 1, "stp": 1}}, "knobs.detuning.stp.*mean 'step'"),
        ({"detuning": {"low": 0, "high": 1, "step": 1e-20}}, "lost in rounding"),
        ({"detuning": {"low": 0, "high": 1, "step": 2}}, "longer than"),
        ({"detuning": [0, math.nan]}, "finite"),
        ({"amplitud": [1]}, "did you mean 'amplitude'"),
        ({"time": [1]}, "channel.time"),
        ({"t2": [0, 1]}, "knobs.t2: it reaches 0"),
        ({"phase": [0, 1]}, "nuisance too"),
    ],
)
def test_wrong_knobs_are_refused(axes, words):
    with pytest.raises(ml.InputError, match=words):
        model_of(ml.Rabi(time=1), {"phase": UNIT}, **axes)


def test_times_may_be_a_range():
    assert ml.T1(time={"low": 0, "high": 0.3, "step": 0.1}).times == (0.1, 0.2, 0.3)
    problem = ml.Problem(ml.T1(time={"low": 0, "high": 1e-3, "step": 4e-9}), UNIT, ml.MSE())
    times, axis = problem.channel.times, problem.channel.time_axis
    assert (axis.count, times[0], times[-1]) == (250_000, 4e-9, 1e-3)
    assert 20 <= len(times) <= 24
    assert axis.nearest(times).tolist() == list(times)
    assert ml.Problem.from_tables(problem.to_tables(), Files()).channel == problem.channel
    assert problem.changed({"channel.time.high": 8e-9}).channel.times == (4e-9, 8e-9)
    assert ml.T1(time={"low": 0, "high": 1}).time_axis.low > 0
    with pytest.raises(ml.InputError, match=r"channel\.time: .*greater than 0"):
        ml.T1(time={"low": -1, "high": 1})


def test_a_model_fills_in_what_the_channel_leaves_out():
    line = Line(depth=0.2)
    assert line.missing() == ["frequency", "width"]
    model = model_of(line, {"width": ml.Uniform(low=1, high=3)}, frequency=[1, 5, 6], depth=[0, 1])
    assert model.channel == Line(frequency=5, width=2, depth=0.2)
    for use in (lambda: model_of(line, frequency=1), lambda: line.choi(0, knobs={"frequency": 1})):
        with pytest.raises(ml.InputError, match=r"channel\.width: this key is required"):
            use()
    with pytest.raises(ml.InputError, match=r"channel\.depth: expected a value less"):
        line.with_values({"depth": 2})


def test_photon_levels_are_a_nuisance_that_the_channel_does_not_see():
    model = model_of(ml.Phase(), {"photons": ml.Uniform(low=[0, 0], high=[5, 5])})
    assert model.expand(np.array([[0.3, 1, 2]]), 1.0).chois()[0] == pytest.approx(
        ml.Phase().choi(0.3)
    )
    for prior, words in ((UNIT, "over 2 value"), (ml.Uniform(low=[-1, 0], high=[1, 1]), "count")):
        with pytest.raises(ml.InputError, match=words):
            model_of(ml.Phase(), {"photons": prior})


def driven(theta, time, frequency, Rabi=2.0):
    field = np.array([[frequency - theta[0], Rabi], [Rabi, theta[0] - frequency]])
    sizes, axes = np.linalg.eigh(field)
    return axes * np.exp(-1j * np.pi * time * sizes) @ axes.T


DRIVEN = [
    Spectroscopy(time=1, rabi=2),
    ml.PythonChannel(model=driven, time=1),
    ml.Lindblad(
        parameters="line",
        hamiltonian={"X": "pi * rabi", "Z": "pi * (frequency - line)"},
        constants={"Rabi": 2},
    ),
]


@pytest.mark.parametrize("channel", DRIVEN, ids=lambda channel: channel.kind)
@pytest.mark.parametrize("others", [["frequency"], ["dephasing", "frequency", "rabi"], None])
def test_many_knobs_at_once_are_each_of_them_alone(channel, others):
    rng, model = generator(1), model_of(channel, frequency={"low": -1, "high": 1})
    belief, picks = Belief(model, rng.random((9, 1)), np.full(9, 1 / 9)), np.array([7, 2, 3])
    names = [others] * 4 if others else [["frequency"], ["frequency", "rabi"]]
    knobs = [Knobs(rng.random(), tuple((name, rng.random()) for name in each)) for each in names]
    expected = [
        DRIVEN[0].choi(point, each.time, dict(each.others))
        for each in knobs
        for point in belief.points[picks]
    ]
    assert belief.at_knobs(picks, knobs).chois() == pytest.approx(np.array(expected), abs=1e-9)
    assert not belief._shared


@pytest.mark.parametrize("channel", DRIVEN, ids=lambda channel: channel.kind)
def test_every_channel_tells_its_names(channel):
    assert {"frequency", "rabi", "damping"} <= set(channel.settable())
    assert channel.missing() == ["frequency"]
    tuned = pickle.loads(pickle.dumps(channel.with_values({"Frequency": 0.4})))
    assert (tuned.states("frequency"), channel.states("frequency")) == (True, False)
    assert tuned.value_of("rabi") == 2
    assert np.allclose(abs(tuned.kraus(0.1)), abs(channel.kraus(0.1, knobs={"frequency": 0.4})))
    with pytest.raises(ml.InputError, match="did you mean 'frequency'"):
        channel.with_values({"freqency": 1})


def test_a_master_equation_takes_any_arithmetic_in_its_names():
    term = "2pi * sqrt(power) * cos(lambda) * w / exp(b^2) - sin(b)"
    values = {"power": 2, "lambda": 0.3, "b": -0.4}
    angle = 2 * np.pi * 2**0.5 * np.cos(0.3) * 0.7 / np.exp(0.16) + np.sin(0.4)
    channel = ml.Lindblad(parameters="w", hamiltonian={"Z": term}, constants=values)
    assert channel.choi(0.7) == pytest.approx(ml.Phase().choi(2 * angle))
    with pytest.raises(ml.InputError, match=r"not a finite number at .*power = -1"):
        channel.choi(0.7, knobs={"power": -1})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"hamiltonian": {"Z": "omega", "X": "omga"}}, "'omga' has no value.*mean 'omega'"),
        ({"hamiltonian": {"Z": "omega * rabi"}, "constants": {"rab": 1}}, "mean 'rabi'"),
        ({"hamiltonian": {"Z": "cos(omega)"}}, "not linear"),
        ({"hamiltonian": {"Z": "omega * time"}}, "key of the channel"),
        ({"hamiltonian": {"Z": "omega * open(a)"}}, "unknown function"),
        ({"hamiltonian": {"Z": "omega.real"}}, "not arithmetic"),
    ],
)
def test_wrong_names_in_a_master_equation_are_refused(keys, words):
    with pytest.raises(ml.InputError, match=words):
        model_of(ml.Lindblad(parameters="omega", **keys))


def test_a_rate_must_not_be_negative_at_the_end_of_a_range():
    channel = ml.Lindblad(parameters="w", hamiltonian={"Z": "w"}, jumps={"-": "pump"})
    with pytest.raises(ml.InputError, match=r"knobs\.pump: it reaches -1 .*rate of '-'"):
        model_of(channel, pump=[-1, 2, 3])
    with pytest.raises(ml.InputError, match=r"nuisance\.pump: it reaches -1"):
        model_of(channel, {"pump": ml.Uniform(low=-1, high=3)})


def test_a_nuisances_error_keeps_the_word_prior_in_a_files_name():

    with pytest.raises(ml.InputError, match=r"^nuisance\.t2\.file: cannot read .*t2_prior\.csv"):
        Nuisance(t2={"kind": ml.Samples.kind, "file": "t2_prior.csv"})
    with pytest.raises(ml.InputError, match=r"belong in nuisance\.t2\.file$"):
        Nuisance(t2={"kind": ml.Samples.kind, "file": "t2.csv", "content": 1})
