import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fuzzing import damaged, quick
from hypothesis import given
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator

import metroloop as ml
from metroloop.backends.readings import Photons, Signal
from metroloop.files.gate_words import parse_gates
from metroloop.files.scans import Sweepable, read_scan

CLEAN = "time (us),ones,shots\n0,1000,1000\n0.5,706,1000\n12.25,345,2000\n"
EXPECTED = [(0, {1: 1000}), (0.5e-6, {0: 294, 1: 706}), (12.25e-6, {0: 1655, 1: 345})]
COLUMNS = {"wait_ns": [0, 500, 12250], "ones": [1000, 706, 345], "shots": [1000, 1000, 2000]}
FRAME = pd.DataFrame(COLUMNS)


def scan(data, kind="ramsey", **gates):
    if isinstance(data, str | bytes):
        Path("scan.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
        data = "scan.csv"
    return read_scan(data, channel_kind=kind, **gates)


@pytest.mark.parametrize(
    "data",
    [
        CLEAN,
        *(CLEAN.replace("us", "µs").encode(e) for e in ("utf-8-sig", "utf-16", "cp1252", "cp850")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1000", "1.000"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n\r\n"),
        CLEAN.replace("shots\n", "shots\n-,-,-\n"),
        f"```csv\n{CLEAN}```\n",
        "# " + CLEAN.replace(",", "  "),
        "Ramsey: time, ones and shots\nqubit,3\nshots,1000\n,,\n" + CLEAN,
        CLEAN.replace("time (us),ones,shots", "Delay,Ones,Shots\n[us],,"),
        CLEAN.replace("\n0.5", "\ntime (us),ones,shots\n0.5"),
        'delay/ns,ones,shots\n0,"1,000","1,000"\n500,706,"1,000"\n"12,250",345,"2,000"\n',
        'shots,zeros,time,note\n1000,0,0\n1000,294,500 ns,"a,\nb; c"\n2000,1655,1.225e-5,5" wafer',
        "time;probability (%);shots\n0;100;1000\n5e-7;70,6 %;1000\n1,225e-5;17,25;2000\n",
        "time,wait_us,zeros,ones\n9:01,0,0,1000\n9:02,0.5,294,706\n9:03,12.25,1655,345\n",
        CLEAN.replace("ones", "Counts 1"),
        "wait_us,n0,N_1\n0,0,1000\n0.5,294,706\n12.25,1655,345\n",
        "time (us),P(1),shots\n0,1,1000\n0.5,0.706,1000\n12.25,0.1725,2000\n",
        ",delay_ns,false_count,true_count\n0,0,0,1000\n1,500,294,706\n2,12250,1655,345\n",
        "tau (us),0,1\n0,0,1000\n0.5,294,706\n12.25,1655,345\n",
        CLEAN + "13,nan,1000\n14,,1000\n15,0,0\n",
        FRAME.assign(p1=0.5),
        FRAME.to_csv(),
        FRAME,
        FRAME.astype(float).assign(note=["a", None, "1,5"], probability=[1, 0.71, 0.17]),
        FRAME.set_index("wait_ns"),
        FRAME.assign(wait_ns=pd.to_timedelta(FRAME.wait_ns, unit="ns")),
        FRAME.to_dict(),
        FRAME.to_dict("records"),
        FRAME.to_records(),
        COLUMNS | {"repeats": 1, "measure": "sx"},
    ],
    ids=lambda _: "",
)
def test_a_scan_as_people_keep_it(data):
    rows = scan(data)
    assert [(row.time, row.reading) for row in rows] == EXPECTED
    assert [row.shots for row in rows] == [1000, 1000, 2000]
    assert {(row.repeats, row.prepare, row.measure) for row in rows} == {
        (1, parse_gates("sx"), parse_gates("sx"))
    }


def test_lines_gates_repeats_and_photons():
    text = "A title\n\nrepeats,measure,photons,shots\n3,rz(pi/2) sx,612,20000\n\n,,0,5\n"
    first, second = scan(text, "rotation", prepare="h")
    assert first == (
        4,
        None,
        3,
        parse_gates("h"),
        (),
        parse_gates("rz(pi/2) sx"),
        20000,
        Photons(612),
        {},
        None,
    )
    assert second == (6, None, 1, parse_gates("h"), (), (), 5, Photons(0), {}, None)
    assert scan(FRAME, "t1")[2][:5] == (3, 12.25e-6, 1, parse_gates("x"), ())
    assert scan(FRAME, "t1", prepare="")[0].prepare == ()


@pytest.mark.parametrize(
    "name",
    [
        "id",
        "x",
        "y",
        "z",
        "h",
        "s",
        "sdg",
        "t",
        "tdg",
        "sx",
        "sxdg",
        "rx",
        "ry",
        "rz",
        "p",
        "r",
        "u",
    ],
)
def test_gate_words_mean_what_they_do_in_qiskit(name):
    standard = get_standard_gate_name_mapping()[name]
    angles = [0.3, -1.1, 2.5][: len(standard.params)]
    (gate,) = parse_gates(f"{name.upper()}({', '.join(map(str, angles))})" if angles else name)
    assert Operator(gate.matrix()).equiv(Operator(standard.base_class(*angles)))


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ("time,ones,shots\n0,5,10\n1,11,10\n", "line 3: ones is 11, but .* more than"),
        ("time,ones,shots\n0,0.5,10\n", "line 2: .*whole number"),
        ("time,ones,shots\n0,nan,10\n1,2,\n", "line 2: .*missing"),
        ("time,ones,shots\n0,5,3,10\n", "line 2: expected 3 values"),
        ("time,ones,shots\n-1,5,10\n", "line 2: .*negative"),
        ("time,ones,shots\n2026-11-12,5,10\n", "line 2: .*date"),
        ("time,ones,shots\n1,0,0\n", "line 2: shots"),
        ('time,ones,shots\n1,2,"3\n1,2,3\n', "line 2: a quote"),
        ("time,ones,zeros,shots\n1,5,6,10\n", "line 2: .*add up"),
        ("time,ones,probability,shots\n1,2,0.8,10\n", "line 2: .*counts give another"),
        ("time,probability,shots\n1,50,100\n", "line 2: .*per cent"),
        ("time,probability (0),shots\n1,0.5,100\n", "line 1: .*outcome 1"),
        ("time,photons/shot,shots\n1,2,100\n", "line 1: .*plain count"),
        ("time,ones,photons,shots\n1,2,3,10\n", "line 1: .*keep one"),
        ("time (dt),ones,shots\n1,5,10\n", "line 1: .*unknown unit 'dt'"),
        ("time,delay_ns,ones,shots\n1,2,5,10\n", "line 1: .*ambiguous"),
        ("tau,ones,shots\n1,5,10\n", "line 1: .*name it time or add --column time=tau"),
        ("time;ones;shots\n500;5;10\n1.500;5;10\n", "line 3: '1.500' is ambiguous"),
        ("time;ones;shots\n0,5;5;10\n1.5;5;10\n", "line 3: .*mixes"),
        ("time,ones\n1,5\n", "line 1: .*named shots"),
        ("0.5,5,10\n1.5,5,10\n", "no header"),
        ("ones,shots,measure\n5,10,sx\n5,10,\n", "line 3: an empty measure"),
        ("ones,shots,measure\n5,10,cx\n", "line 2: .*unknown gate"),
        ("ones,shots,measure\n5,10,rz\n", "line 2: .*takes 1 angle"),
        ({"ones": [1, 2], "shots": [3]}, "one length"),
        ({"time": [1, 2], "signal": [1, 2], "error": [1, -1]}, "row 2: .*negative"),
        ("x,y\n1,2\n3,4\n", "got x, y.* --column repeats=x --column signal=y"),
        ("x,signal\n1,2\n3,4\n", "needs a column that was swept"),
        (np.ones((2, 3)), "structured array"),
        ([], "no rows"),
    ],
)
def test_an_unclear_scan_is_refused_with_its_line(data, words):
    with pytest.raises(ml.InputError, match=words):
        scan(data)


@quick
@given(damaged([CLEAN.encode(), b'ones;shots;measure\n5;10;"rz(0,5) sx"\n']))
def test_a_damaged_scan_gives_only_clean_errors(content):
    with contextlib.suppress(ml.InputError):
        assert all(row.reading.shots(row.shots) == row.shots > 0 for row in scan(content))


def test_the_name_suggested_for_a_time_keeps_its_unit():
    with pytest.raises(ml.InputError, match="name it time_ns"):
        scan("elapsed_ns,ones,shots\n20,1,10\n")


def test_rows_with_no_measurement_are_named():
    (note,) = scan(CLEAN + "13,NaN,1000\n14,0,0\n").notes
    assert note.endswith("lines 5, 6")


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("time,signal\n1,-3.5\n2,7\n", Signal(-3.5)),
        ("time,I (V),Q (mV)\n1,1,500\n2,0,0\n", Signal(1 + 0.5j)),
        ("time,I (V)\n1,4\n2,0\n", Signal(4)),
        ("time,signal\n1,(1-2j)\n2,3+4i\n", Signal(1 - 2j)),
        ("time,probability,shots\n1,1.02,100\n2,0.5,100\n", Signal(1.02)),
        ("time,P(1),error\n1,1,0\n2,0.5,0.25\n", Signal(1, 0.25)),
        ("time,probability (%),error\n1,50,25\n2,0,1\n", Signal(0.5, 0.25)),
        ("time;signal;error\n1;0,5;0\n2;1;0\n", Signal(0.5)),
    ],
)
def test_signals_as_people_write_them(text, first):
    assert scan(text)[0].reading == first


def test_columns_may_be_named_or_numbered_and_rows_sliced():
    text = "0,,5,0.5\n10,,6,0.25\n20,,7,0.125\n"
    rows = scan(text, columns={"time_ns": 1, "signal": "4"}, rows="1:")
    assert [(row.time, row.reading.value) for row in rows] == [(10e-9, 0.25), (20e-9, 0.125)]
    rows = scan("a (us),signal,b\n1,2,3\n4,5,6\n", columns={"time": "A", "signal": "b"})
    assert (rows[1].time, rows[1].reading) == (4e-6, Signal(6))
    for options, words in [
        ({"columns": {"sginal": 1}}, "unknown role.*signal"),
        ({"columns": {"signal": "z"}}, "no column 'z'.*ones, shots"),
        ({"rows": "3"}, "expected a slice"),
        ({"rows": "7:"}, "leaves none"),
        ({"table": "a"}, "single table"),
    ]:
        with pytest.raises(ml.InputError, match=words):
            scan(CLEAN, **options)


def test_knobs_have_units_and_the_readouts_own_phase_is_none():
    sweepable = Sweepable({"frequency": "Hz", "phase": "rad", "amplitude": ""})
    table = {"Freq (GHz)": [5, 5.25, 5.5, 6], "signal": [1, 2, 3, 4], "qubit": ["q7"] * 4}
    noisy, planned = [0.1, -0.3, 0.2, 0.25], [0, 90, 180, 270]
    row = scan(table | {"phase": noisy}, sweepable=sweepable)[1]
    assert (row.knobs, row.qubit) == ({"frequency": 5.25e9}, 7)
    row = scan(table | {"phase (deg)": planned}, sweepable=sweepable)[1]
    assert row.knobs["phase"] == pytest.approx(np.pi / 2)
