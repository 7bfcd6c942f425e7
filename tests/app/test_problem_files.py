import contextlib
import math
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from fuzzing import VALUES, damaged, quick
from harness import cli, seeded, starter
from hypothesis import given
from hypothesis import strategies as st

import metroloop as ml
from metroloop.compiler.schema.text import parse_number
from metroloop.files.reading import parse_settings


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
    assert "did you mean 'seed'" in done.stderr
    assert not done.stdout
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
    assert seeded(ml.load_problem("saved.toml")) == starter("phase")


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


@quick
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2))
def test_any_value_for_any_key_gives_only_clean_errors(changes):
    starter("phase")
    with contextlib.suppress(ml.InputError):
        assert ml.load_problem("phase.toml", changes).to_tables()


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_that_was_copied_with_its_markdown_fences(newline):
    plain, path = starter("scan"), Path("fenced.toml")
    text = Path("scan.toml").read_text()
    path.write_text(f"```toml\n{text}```\n", newline=newline)
    assert ml.load_problem(path).to_tables() == plain.to_tables()
    path.write_text("```toml\n[channel]\nkind = ramsey\n```", newline=newline)
    with pytest.raises(ml.InputError, match="line 3"):
        ml.load_problem(path)
