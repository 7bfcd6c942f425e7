import contextlib
import io
import math
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from harness import cli, starter
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import metroloop as ml
from metroloop.compiler.schema.text import parse_number
from metroloop.files.reading import parse_settings

quick = settings(
    max_examples=250,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("channel.dampin=0.1", ["channel.dampin", "did you mean 'damping'"]),
        ("channel.damping=1.5", ["channel.damping", "less than or equal to 1"]),
        ("channel.damping=0,5", ["channel.damping", "decimal point"]),
        ("channel.kind=phaze", ["channel.kind", "did you mean 'phase'"]),
        ("chanel.time=2", ["chanel", "did you mean 'channel'"]),
        ("channel.time=[]", ["channel.time", "empty"]),
        ("prior.high=-1", ["prior", "low < high"]),
        ("prior.high=nan", ["prior.high", "finite"]),
        ("prior.low=[0,0]", ["2 parameter", "channel has 1"]),
        ("cost.kind=fidelity", ["cost.kind", "3 parameter"]),
        ("cost.kind=log_mse", ["θ > 0"]),
        ("strategy.kind=paralel", ["did you mean 'parallel'"]),
        ("strategy.copies=5", ["1024", "at most 4 copies"]),
        ("run.rounds=2.5", ["run.rounds", "whole number"]),
        ("run.shots=true", ["run.shots", "whole number"]),
        ("run.shots=1e12", ["run.shots", "10000000"]),
        ("run.particles=1e9", ["run.particles", "2000000"]),
        ("device.kind=aerr", ["did you mean 'aer'"]),
        ("device.truth=[1,2]", ["device.truth", "expected 1"]),
        ("device.readout_error=[0.1,2]", ["device.readout_error"]),
        ("rounds=3", ["section.key=value"]),
    ],
)
def test_a_wrong_key_or_value_is_named(setting, words):
    starter("phase")
    with pytest.raises(ml.InputError) as caught:
        ml.load_problem("phase.toml", parse_settings([setting]))
    assert all(word in str(caught.value) for word in words), caught.value


def test_general_testers_stop_at_three_copies():
    with pytest.raises(ml.InputError, match="at most 3 copies"):
        starter("su2", strategy__kind="general", strategy__copies=4)


def test_bad_input_exits_2_with_nothing_on_stdout():
    starter("su2")
    done = cli("solve", "su2.toml", "--set", "run.sed=1", "--json", status=2)
    assert "did you mean 'seed'" in done.stderr and not done.stdout
    assert "No such file" in cli("run", "missing.toml", status=2).stderr
    assert "did you mean 'su2'" in cli("init", "su3", status=2).stderr
    assert not Path("runs").exists()


def test_a_fresh_process_knows_every_public_kind():
    code = """
from metroloop.controller.problem import Channel, Cost, Device, Prior
print(*(kind.__name__ for base in (Channel, Prior, Cost, Device) for kind in base.kinds().values()))
"""
    known = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    classes = {name: getattr(ml, name) for name in ml.__all__}
    kinds = {name for name, c in classes.items() if hasattr(c, "section") and "kind" in vars(c)}
    assert set(known) == kinds - {"Strategy"}


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        ("run su2.toml --rounds 5", "--set run.rounds="),
        ("resume run --set device.port=1", "resume with --listen"),
        ("compile su2.toml --out --json", "got the option --json"),
        ("solve su2.toml --bounds", "No such option"),
    ],
)
def test_a_slip_on_the_command_line_gets_a_hint(words, hint):
    assert hint in cli(*words.split(), status=2).stderr


@pytest.mark.parametrize(
    ("slip", "hint"),
    [
        (lambda: ml.solve("su2.toml"), "load_problem"),
        (lambda: ml.run("su2.toml"), "load_problem"),
        (lambda: ml.Controller("su2.toml"), "load_problem"),
        (lambda: ml.load_problem(ml.template("su2")), "not its text"),
        (lambda: starter("su2").changed("run.rounds=3"), "expected changes"),
        (lambda: starter("su2").changed({"channel": ml.Haar()}), "expected a Channel"),
        (lambda: ml.SU2().choi([1]), "theta_x.*got 1"),
        (lambda: ml.Phase().kraus([1, 2]), "got 2"),
        (lambda: ml.Capabilities(qubit=2), "did you mean 'qubits'"),
        (lambda: ml.Capabilities(qubits="two"), "^qubits: "),
    ],
)
def test_a_slip_in_python_gets_a_hint(slip, hint):
    with pytest.raises(ml.InputError, match=hint):
        slip()


def test_a_whole_section_can_be_changed():
    changes = {"channel": ml.SU2(dephasing=0.1), "channel.damping": 0.2}
    assert starter("su2").changed(changes).channel == ml.SU2(dephasing=0.1, damping=0.2)


def test_reading_a_problem_loads_no_heavy_library():
    starter("su2")
    code = "import sys, metroloop.cli.main; metroloop.load_problem('su2.toml'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "qiskit", "numba", "cvxpy", "matplotlib", "zmq", "pydantic"} & set(loaded)


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-16-be", "\n"),
        ("cp1252", "\r"),
        ("utf-32", "\n"),
    ],
)
def test_a_problem_file_as_people_save_it(encoding, newline):
    text = "# André's 5 µs run\n" + ml.template("phase").replace("[prior]", "[ Prior ]")
    text = text.replace('kind = "cosine"', 'KIND = " Cosine"').replace("2*pi", "2 Pi")
    Path("saved.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert ml.load_problem("saved.toml") == starter("phase")


def test_an_unquoted_expression_gets_a_hint():
    Path("p.toml").write_text(ml.template("phase").replace('"2*pi"', "2*pi"))
    with pytest.raises(ml.InputError, match=r"(?s)line 9.*need quotes"):
        ml.load_problem("p.toml")


def test_an_oversized_file_is_refused():
    Path("p.toml").write_text("#" * 2**21)
    with pytest.raises(ml.InputError, match="limit of 1 MiB"):
        ml.load_problem("p.toml")


def test_angles_are_arithmetic_and_nothing_more():
    assert [parse_number(t) for t in ("pi/2", "2*pi", "-3π/4", "1e-3")] == [
        math.pi / 2,
        2 * math.pi,
        -3 * math.pi / 4,
        1e-3,
    ]
    for text in ("__import__('os').getpid()", "9**9**9", "1/0", "pi.real", "(-1)**0.5", "True"):
        with pytest.raises(ml.InputError):
            parse_number(text)


@pytest.mark.parametrize(
    ("kind", "keys", "words"),
    [
        (
            ml.Thermometry,
            {"gap": 0},
            r"(?s)channel.time: this key is required.*gap.*greater than 0",
        ),
        (ml.Phase, {"time": range(1, 300)}, "at most 256"),
        (ml.Phase, {"damping": None}, "channel.damping: expected a finite number"),
        (ml.Lindblad, {"parameters": "a", "hamiltonian": ["Z"]}, "expected a table"),
        (ml.Lindblad, {"parameters": [1], "hamiltonian": {"Z": "a"}}, "expected text"),
        (ml.AerDevice, {"readout_error": [0, 0, 0]}, "at most 2"),
        (ml.IBMDevice, {"backend": "fake_manila", "session": 1}, "true or false"),
        (ml.QiskitDevice, {"backend": "fake_manila", "probe": [0, -1]}, "device.probe"),
        (ml.RunSettings, {"drift": [0.1, -1]}, "run.drift"),
    ],
)
def test_a_wrong_value_in_code_is_named(kind, keys, words):
    with pytest.raises(ml.InputError, match=words):
        kind(**keys)


def test_a_section_is_a_frozen_value():
    prior = ml.Gaussian(mean=np.array([1, 2]), std="pi", low=None)
    assert prior == ml.Gaussian(mean=[1.0, 2.0], std=(math.pi,)) != prior.replace(std=1)
    assert (
        len(
            {prior, pickle.loads(pickle.dumps(prior)), eval(repr(prior), {"Gaussian": ml.Gaussian})}
        )
        == 1
    )
    with pytest.raises(AttributeError, match="replace"):
        prior.std = 1


def test_tables_round_trip():
    from metroloop.compiler.schema.files import Files

    for name in ("su2", "noisy-su2", "phase", "thermometry", "ramsey"):
        problem = starter(name)
        assert ml.Problem.from_tables(problem.to_tables(), Files()) == problem


POINTS = np.array([[0.25, 1.5], [1.75, -0.5], [2.5, 0.125]])
WEIGHTS = np.array([0.5, 0.25, 0.25])
CLEAN = "a,b,weight\n0.25,1.5,2\n1.75,-0.5,1\n2.5,0.125,1\n"
FRAME = pd.DataFrame({"a": POINTS[:, 0], "b": POINTS[:, 1], "weight": WEIGHTS})


def savetxt(**options):
    buffer = io.StringIO()
    np.savetxt(buffer, np.c_[POINTS, WEIGHTS], **options)
    return buffer.getvalue()


def samples(content):
    Path("s.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return ml.Samples(file="s.csv").quadrature(0)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").replace(",", "\t").encode("utf-16"),
        CLEAN.replace("a,b", "µ,Größe").encode("cp1252"),
        CLEAN.replace("weight", " Weight ").replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " ").replace(".", ","),
        "Prior from 12 May, run 3\n\n" + CLEAN,
        "Prior from 12 May 2026\n" + CLEAN.replace(",", " "),
        "Prior samples,,\n,,\n" + CLEAN + ",,\n\n",
        CLEAN.replace("\n", ",\n\n"),
        '"a","b","weight"\n"0,25","1,5","2"\n"1,75","-0,5","1"\n"2,5","0,125","1"\n',
        savetxt(header="a b weight"),
        savetxt(header="made on Monday\na,b,weight", delimiter=","),
        FRAME.to_csv(),
        FRAME.to_csv(sep=";", decimal=","),
        FRAME.to_csv(sep="\t"),
        FRAME.reset_index().to_csv(index=False),
        FRAME[["weight", "a", "b"]].to_csv(index=False),
    ],
    ids=range(22),
)
def test_a_table_as_people_save_it(content):
    points, weights = samples(content)
    assert np.array_equal(points, POINTS) and np.allclose(weights, WEIGHTS)


def test_tables_with_no_names():
    frame = pd.DataFrame(POINTS)
    for content in (
        frame.to_csv(),
        frame.to_csv(index=False),
        frame.to_csv(index=False, header=False),
    ):
        assert np.array_equal(samples(content)[0], POINTS)
    assert samples("theta\n0,5\n1,25\n2\n")[0].ravel().tolist() == [0.5, 1.25, 2]
    assert samples("\uff10.\uff15\n1.5\n")[0].ravel().tolist() == [0.5, 1.5]
    assert samples("pi/2\n2*pi\n")[0].ravel().tolist() == [math.pi / 2, 2 * math.pi]
    np.save("s.npy", POINTS)
    assert np.array_equal(ml.Samples(file="s.npy").quadrature(0)[0], POINTS)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("0,5\n1,25\n", "ambiguous"),
        ("0\n0.5\n1.5\n", "ambiguous"),
        ("a;b\n0,5;1.5\n", "mixes decimal"),
        ("a,weight\n0,5,1\n1,5,1\n", "header has 2 names"),
        ("a,b\n1.5,2.5\n3.5\n", "line 3"),
        ("a,b\n1.5,oops\n3.5,1.5\n", "line 2"),
        ("a,b\nnan,nan\n3.5,1.5\n", "line 2"),
        ("a,weight\n1.5,-1\n", "negative weight"),
        ("a,weight\n1.5,0\n", "no positive weight"),
        ("a,b\n", "no rows"),
        ("a,b\n#DIV/0!,1.5\n3.5,1.5\n", "line 2"),
        ("n/a\n1.5\n", "line 1"),
        ("a\n(0.5)\n1.5\n", "ambiguous"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_an_unclear_table_is_refused_with_its_cause(content, words):
    with pytest.raises(ml.InputError, match=words):
        samples(content)


def test_columns_in_another_order_are_refused():
    Path("s.csv").write_text("theta_y,theta_x,theta_z\n0.1,0.2,0.3\n")
    with pytest.raises(ml.InputError, match="in the order"):
        ml.Problem(ml.SU2(), ml.Samples(file="s.csv"), ml.Fidelity())


@st.composite
def damaged(draw, originals):
    data = bytearray(draw(st.sampled_from(originals)))
    pieces = st.binary(max_size=3) | st.sampled_from([c.encode() for c in '[]",;=\n.-e{# 09\t'])
    for _ in range(draw(st.integers(1, 4))):
        place = draw(st.integers(0, len(data)))
        data[place : place + draw(st.integers(0, 6))] = draw(pieces)
    return bytes(data)


@quick
@given(damaged([ml.template(name).encode() for name in ("su2", "ramsey", "thermometry")]))
def test_a_damaged_problem_file_gives_only_clean_errors(content):
    Path("p.toml").write_bytes(content)
    with contextlib.suppress(ml.InputError):
        assert ml.load_problem("p.toml").slots.dim >= 4


KEYS = """channel.kind channel.time channel.damping channel.model channel.parameters prior.kind
prior.low prior.high prior.file cost.kind strategy.kind strategy.copies strategy.ancillas run.seed
run.drift device.kind device.truth device.readout_error device.backend
channel.time.x channel.self""".split()  # noqa: SIM905
VALUES = st.recursive(
    st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=8)
    | st.sampled_from(["python", "lindblad", "samples", "gaussian", "sin2", "qiskit", "a.py:b"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)


@quick
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2))
def test_any_value_for_any_key_gives_only_clean_errors(changes):
    starter("phase")
    with contextlib.suppress(ml.InputError):
        assert ml.load_problem("phase.toml", changes).to_tables()


@quick
@given(
    damaged([CLEAN.encode(), savetxt(header="a b weight").encode(), ml.Samples.of(POINTS).content])
)
def test_a_damaged_table_gives_only_clean_errors(content):
    with contextlib.suppress(ml.InputError):
        points, weights = samples(content)
        assert np.isfinite(points).all() and weights.sum() == pytest.approx(1)
