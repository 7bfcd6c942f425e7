import contextlib
import io
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fuzzing import damaged, quick
from hypothesis import given

import metroloop as ml
from metroloop.compiler.schema.files import Files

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
    assert np.array_equal(points, POINTS)
    assert np.allclose(weights, WEIGHTS)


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


@pytest.mark.parametrize(
    "content",
    [
        "theta_y,theta_x,theta_z\n0.2,0.1,0.3\n0.5,0.4,0.6\n",
        "note,Theta Z,theta_x (rad),chi2,theta_y\nrun 1 2,0.3,0.1,7,0.2\n3,0.6,0.4,nan,0.5\n",
        "theta_z;theta_x;theta_y;note\n0,3;0,1;0,2;\n0,6;0,4;0,5;cold, v1.2\n",
        "theta_z,theta_x,theta_y,note\n0.3,0.1,0.2,a; b\n0.6,0.4,0.5,\n",
        "theta_z,theta_x,theta_y,note\n0.3,0.1,0.2,\n0.6,0.4,0.5,\n",
        "day,a,b,c\n2026-11-12,0.1,0.2,0.3\n2026-11-13,0.4,0.5,0.6\n",
    ],
)
def test_columns_go_by_name_and_text_is_left_out(content):
    Path("s.csv").write_text(content)
    problem = ml.Problem(ml.SU2(), ml.Samples(file="s.csv"), ml.Fidelity())
    stored = ml.Problem.from_tables(problem.to_tables(), Files(stored=problem.files()))
    for copy in (problem, stored, pickle.loads(pickle.dumps(problem)), problem.changed({})):
        assert copy.prior.quadrature(0)[0].tolist() == [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]]
        assert copy.fingerprint("prior") == problem.fingerprint("prior")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("theta_y,b,theta_z\n0.1,0.2,0.3\n", "for each of"),
        ("theta_x,theta_y,theta_z,theta_x\n0.1,0.2,0.3,0.4\n", "2 columns for theta_x"),
        ("theta_x,theta_y,theta_z\n0.1,0.2,0.3\n0.1,oops,0.3\n", "line 3"),
    ],
)
def test_names_that_do_not_settle_the_columns_are_refused(content, words):
    Path("s.csv").write_text(content)
    with pytest.raises(ml.InputError, match=words):
        ml.Problem(ml.SU2(), ml.Samples(file="s.csv"), ml.Fidelity())


def test_a_unit_in_the_header_is_converted_only_to_a_known_one():
    Path("s.csv").write_text("detuning (kHz)\n73.5\n")
    prior = ml.Samples(file="s.csv")
    assert prior.arranged(["detuning"], "Hz").example() == pytest.approx([73500])
    assert prior.arranged(["detuning"]).example() == [73.5]


@quick
@given(
    damaged([CLEAN.encode(), savetxt(header="a b weight").encode(), ml.Samples.of(POINTS).content])
)
def test_a_damaged_table_gives_only_clean_errors(content):
    with contextlib.suppress(ml.InputError):
        points, weights = samples(content)
        assert np.isfinite(points).all()
        assert weights.sum() == pytest.approx(1)
