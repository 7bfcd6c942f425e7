"""One scan in the forms that labs' tools save, written by those tools' own libraries."""

import contextlib
import json
import pickle
import re
import shlex
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from harness import generator, starter
from scipy.io import savemat

import metroloop as ml
from metroloop.cli.main import app
from metroloop.files.scans import Sweepable, read_scan

TIMES = np.linspace(0, 300e-6, 21)
IQ = 0.25 - 0.5j + (1 + 2j) * np.exp(-TIMES / 87e-6) + generator(0).normal(0, 0.01, 21)
FRAME = pd.DataFrame({"time_us": 1e6 * TIMES, "I": IQ.real, "Q": IQ.imag})


def read(data, **options):
    return read_scan(data, channel_kind="t1", sweepable=Sweepable(times=[1e-5, 5e-4]), **options)


def described(values, name, unit, dimension="dim_0"):
    return dimension, values, {"name": name, "long_name": name.title(), "units": unit}


def quantify(first, second):
    return xr.Dataset({"y0": first, "y1": second}, {"x0": described(TIMES, "tau", "s")})


QUANTIFY = quantify(described(IQ.real, "I", "V"), described(IQ.imag, "Q", "V"))
POLAR = quantify(
    described(abs(IQ), "amplitude", "V"), described(np.angle(IQ, True), "angle", "deg")
)
QCODES = xr.Dataset(
    {"lockin_out": described(IQ, "out", "V", "awg_gap")},
    {"awg_gap": described(1e6 * TIMES, "gap", "µs", "awg_gap")},
)


def pycqed(path):
    with h5py.File(path, "w") as file:
        file["Analysis/Corrected data"] = IQ.real
        group = file.create_group("Experimental Data")
        group.attrs["sweep_parameter_names"] = np.array([b"Time"])
        group["Data"] = np.column_stack([TIMES, IQ.real, IQ.imag]).astype("f4")
        group["Data"].attrs["column_names"] = np.array([b"Time (s)", b"raw w0 (V)", b"raw w1 (V)"])


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["time"] = TIMES[None]
        file["signal"] = np.rec.fromarrays([IQ.real, IQ.imag], names="real,imag")[None]


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "fridge at 12 mK"])
    page = book.create_sheet("T1")
    for row in [["T1 of a qubit"], [], [None, "Delay (µs)", "I", "Q"]]:
        page.append(row)
    for row in FRAME.to_numpy().tolist():
        page.append([None, *row])
    book.save(path)


def into(save):
    def write(path):
        with Path(path).open("wb") as file:
            save(file)

    return write


WRITERS = {
    "quantify": lambda path: QUANTIFY.to_netcdf(path, engine="h5netcdf"),
    "polar": lambda path: POLAR.to_netcdf(path, engine="h5netcdf"),
    "qcodes": lambda path: QCODES.to_netcdf(path, engine="h5netcdf", invalid_netcdf=True),
    "classic netcdf": lambda path: QUANTIFY.to_netcdf(path, engine="scipy"),
    "pycqed": pycqed,
    "npy": into(lambda file: np.save(file, FRAME.to_records(index=False))),
    "npz": into(lambda file: np.savez(file, time=TIMES, signal=IQ, repeats=1000, note="cold")),
    "mat": lambda path: savemat(path, {"run": {"time": TIMES, "iq": IQ}}, appendmat=False),
    "mat 7.3": matlab_73,
    "json": lambda path: Path(path).write_text(
        json.dumps({"id": 3, "data": FRAME.to_dict("list")})
    ),
    "pandas json": lambda path: FRAME.to_json(path),
    "split json": lambda path: FRAME.to_json(path, orient="split"),
    "json lines": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "xarray json": lambda path: Path(path).write_text(json.dumps(QUANTIFY.to_dict())),
    "xlsx": workbook,
}


def assert_is_the_scan(rows):
    assert [row.time for row in rows] == pytest.approx(TIMES, rel=1e-6)
    assert [row.reading.value for row in rows] == pytest.approx(IQ, rel=1e-6)
    assert {row.repeats for row in rows} == {1}


@pytest.mark.filterwarnings("ignore:.*invalid netcdf")
@pytest.mark.parametrize("form", WRITERS)
def test_a_file_that_describes_itself_needs_no_option_and_a_cut_one_gives_a_clean_error(form):
    WRITERS[form]("scan")
    assert_is_the_scan(read("scan"))
    content = Path("scan").read_bytes()
    for length in (len(content) // 7, len(content) // 2, len(content) - 9):
        Path("cut").write_bytes(content[:length])
        with contextlib.suppress(ml.InputError):
            read("cut")


@pytest.mark.parametrize("data", [QUANTIFY, QCODES, QCODES.lockin_out], ids=lambda _: "")
def test_xarrays_own_objects(data):
    assert_is_the_scan(read(data))


def test_a_grid_of_qubits_and_times_with_a_gap():
    values = np.array([IQ.real, IQ.imag]).T.copy()
    values[3, 1] = np.nan
    data = xr.Dataset({"v": (("time", "qubit"), values)}, {"time": TIMES, "qubit": ["q4", "q9"]})
    data.to_netcdf("scan.nc", engine="h5netcdf")
    rows = read("scan.nc")
    assert [row.reading.value for row in rows if row.qubit == 4] == IQ.real.tolist()
    assert [row.time for row in rows if row.qubit == 9] == np.delete(TIMES, 3).tolist()
    assert "1 row is left out" in rows.notes[0]


def test_the_options_that_the_errors_print_are_enough():
    """As Qibocal saves it: an array for each qubit, and waits in unnamed nanoseconds."""
    table = np.rec.fromarrays([1e9 * TIMES, IQ.real, 0 * TIMES + 0.01], names="wait,a_prob,a_error")
    np.savez("data.npz", **{'"B4"': table, '"B5"': table[:5]})
    starter("t1")
    command = ["analyse", "t1.toml", "data.npz", "--json"]
    for _ in range(2):
        words = CliRunner().invoke(app, command).output
        command += shlex.split(" ".join(re.findall(r"--(?:table|column) [\w=]+", words)))
    assert command[4:8] == ["--table", "B4", "--column", "time_ns=wait"]
    result = json.loads(CliRunner().invoke(app, command).stdout)
    assert result["estimate"][0] == pytest.approx(87e-6, rel=0.1)


def test_columns_in_different_groups_and_in_a_bare_matrix():
    with h5py.File("scan.h5", "w") as file:
        file["sweep/x"], file["result/y"] = TIMES, IQ
    assert_is_the_scan(read("scan.h5", columns={"time": "sweep/x", "signal": "result/y"}))
    np.save("scan.npy", FRAME.to_numpy().T)
    assert_is_the_scan(read("scan.npy", columns={"time_us": 1, "i": 2, "q": 3}))


def test_no_link_out_of_a_file_is_followed():
    with h5py.File("other.h5", "w") as file:
        file["signal"] = IQ.real
    IQ.real.tofile("raw")
    layout = h5py.VirtualLayout((21,), float)
    layout[:] = h5py.VirtualSource("other.h5", "signal", (21,))
    with h5py.File("scan.h5", "w") as file:
        file["time"], file["signal"] = TIMES, h5py.ExternalLink("other.h5", "signal")
        file["voltage"] = h5py.SoftLink("/signal")
        file.create_dataset("probability", (21,), float, external=[("raw", 0, 21 * 8)])
        file.create_virtual_dataset("population", layout)
    with pytest.raises(ml.InputError, match=r"expected a column named.* got time\."):
        read("scan.h5")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (into(lambda file: pickle.dump(Trap(), file)), "a pickle"),
        (into(lambda file: np.savez(file, data=np.array([Trap()]))), "pickled objects"),
        (into(lambda file: np.save(file, np.array([Trap()]))), "pickle"),
        (into(lambda file: file.write(b"SQLite format 3\0")), "SQLite"),
        (into(lambda file: TIMES.tofile(file)), "a binary file"),
    ],
)
def test_what_is_not_read_is_called_what_it_is(write, words):
    write("scan")
    with pytest.raises(ml.InputError, match=words):
        read("scan")
    assert not Path("unpickled").exists()


def test_a_huge_dataset_is_refused_before_it_is_read():
    with h5py.File("scan.h5", "w") as file:
        for name in ("time", "signal"):
            file.create_dataset(name, (10**12,), float, chunks=(10,))
    with pytest.raises(ml.InputError, match="limit of 1,000,000 rows"):
        read("scan.h5")
