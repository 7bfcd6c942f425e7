"""Simulated scans in the layouts of labs' tools, and the conventions of the formats beneath."""

import json
import re
import shlex
import subprocess
import sys
import tracemalloc
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from harness import generator
from scipy.io import netcdf_file, savemat

import metroloop as ml
from metroloop.compiler import limits
from metroloop.files.scans import Sweepable, read_scan

TIMES = np.linspace(0, 300e-6, 21)
NOISE = generator(0).normal(0, 0.01, (2, 21))
IQ = 0.25 - 0.5j + (1 + 2j) * np.exp(-TIMES / np.array([[30e-6], [90e-6]])) + NOISE
DECAY = IQ[1].real
WAITS = Sweepable({"shift": "Hz"}, times=[1e-5, 5e-4])
DRIVES = Sweepable({"amplitude": "", "frequency": "Hz", "rabi": "Hz"}, typical={"frequency": 5e9})


def read(data, sweepable=WAITS, **options):
    return read_scan(data, channel_kind="t1", sweepable=sweepable, **options)


def advice_on(data, sweepable=WAITS):
    with pytest.raises(ml.InputError) as refusal:
        read(data, sweepable)
    options = re.findall(r"--column ('.*?'|[\w=]+)", str(refusal.value))
    return dict(shlex.split(option)[0].split("=") for option in options)


def values_of(scan, qubit=None):
    return [row.reading.value for row in scan if row.qubit == qubit]


def assert_has_both_qubits(scan, *names):
    assert [*scan.names.values()] == [*names]
    assert not scan.splits
    for number, values in zip(scan.names, IQ, strict=True):
        assert values_of(scan, number) == pytest.approx(values)
        assert [row.time for row in scan if row.qubit == number] == pytest.approx(TIMES)


def tergite(axis, values, engine):
    data = xr.Dataset()
    for qubit, signal in zip(("q06", "q17"), IQ, strict=True):
        about = {"qubit": qubit, "units": "NA"}
        axes = (f"ramsey_delays{qubit}", f"{axis}{qubit}")
        data.coords[axes[0]], data.coords[axes[1]] = (
            (axes[0], TIMES, about),
            (axes[1], values, about),
        )
        grid = np.repeat(signal[:, None], len(values), axis=1)
        data[f"y{qubit}"] = (*axes, "ReIm"), np.stack([grid.real, grid.imag], axis=-1), about
    data.to_netcdf("scan", engine=engine)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_tergite(engine):
    tergite("repeat", [0], engine)
    assert_has_both_qubits(read("scan"), "q06", "q17")
    assert [*read("scan").names] == [6, 17]
    tergite("artificial_detunings", [-1e6, 2e6], engine)
    assert [row.knobs for row in read("scan")[:2]] == [{"shift": -1e6}, {"shift": 2e6}]
    tergite("repeat", [0, 1], engine)
    assert [split.name for split in read("scan").splits] == ["repeat"]


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_qualibrate(engine):
    def saved(axis, coordinates):
        parts = {"I": IQ.real, "Q": IQ.imag, "IQ_abs": abs(IQ), "phase": np.angle(IQ)}
        readings = {name: (("qubit", axis), values) for name, values in parts.items()}
        fitted = {"amplitude": ("qubit", [0.1, 0.2])}
        data = xr.Dataset(readings | fitted, coordinates | {"qubit": ["qA1", "qB1"]})
        data.to_netcdf("scan", engine=engine)

    saved("idle_time", {"idle_time": ("idle_time", 1e9 * TIMES, {"units": "ns"})})
    assert_has_both_qubits(read("scan"), "qA1", "qB1")
    offsets = np.linspace(-1e6, 1e6, 21)
    full = ("qubit", "detuning"), np.add.outer([4e9, 5e9], offsets), {"units": "Hz"}
    saved("detuning", {"detuning": ("detuning", offsets, {"units": "Hz"}), "full_freq": full})
    scan = read("scan", DRIVES)
    assert (scan[-1].knobs, scan.splits) == ({"frequency": 5.001e9}, [])


@pytest.mark.parametrize("form", ["hdf5", "json", "npz"])
def test_qick_needs_one_option_for_its_unit(form):
    arrays = {"x_pts": 1e6 * TIMES, "avgi": IQ.real[:, None], "avgq": IQ.imag[:, None]}
    arrays["amps"] = abs(IQ)[:, None]
    if form == "json":
        data = {name: values.tolist() for name, values in arrays.items()}
        Path("scan.npz").write_text(json.dumps({"config": {"reps": 100}, "data": data}))
    elif form == "npz":
        np.savez("scan.npz", **arrays)
    else:
        with h5py.File("scan.npz", "w") as file:
            file.update(arrays)
    assert advice_on("scan.npz") == {"time_us": "x_pts"}
    assert_has_both_qubits(read("scan.npz", columns={"time_us": "x_pts"}), "0", "1")
    assert advice_on("scan.npz", DRIVES._replace(required=["amplitude"])) == {"amplitude": "x_pts"}


def labber(steps, logs, data):
    def table(rows, *fields):
        return np.array(rows, [(field, h5py.string_dtype()) for field in fields])

    file = h5py.File("scan", "w")
    file["Channels"] = table([*steps.items()], "name", "unitPhys")
    file["Step list"] = table([(name,) for name in steps], "channel_name")
    file["Data/Channel names"] = table([*((name, "") for name in steps), *logs], "name", "info")
    file["Data/Data"] = data
    return file


def test_labber():
    logs = [(f"Demod - Voltage, QB{n}", part) for n in (1, 2) for part in ("Real", "Imaginary")]
    data = np.column_stack([TIMES, IQ[0].real, IQ[0].imag, IQ[1].real, IQ[1].imag])[..., None]
    labber({"AWG - Sequence duration": "s"}, logs, data).close()
    assert_has_both_qubits(read("scan"), "QB1", "QB2")

    with labber({"Yoko - Current": "A"}, [], np.array([1e-3, 2e-3, 3e-3])[:, None, None]) as file:
        file["Traces/Digitizer - Trace"] = np.stack([IQ.real.T, IQ.imag.T], axis=1)
        file["Traces/Digitizer - Trace"].attrs.update({"x, name": "Time", "x, unit": "s"})
        file["Traces/Digitizer - Trace_t0dt"] = [[0, TIMES[1]]]
    assert [split.name for split in read("scan").splits] == ["Yoko - Current"]
    scan = read("scan", by="current")
    assert scan.names.pop(2) == "0.003"  # The log was stopped before it.
    assert_has_both_qubits(scan, "0.001", "0.002")


def qudi(headers, *columns, alternating=False):
    header = f"[General]\ncolumn_headers='{headers}'\n\n[Metadata]\nalternating={alternating}\n"
    np.savetxt("scan", np.column_stack(columns), delimiter="\t", header=header + "-- END HEADER --")


def test_qudi():
    errors = np.full(21, 0.03)
    qudi("Tau (s);;Signal ();;Signal ()", TIMES, DECAY, errors)
    assert [(row.time, row.reading) for row in read("scan")][3] == (
        TIMES[3],
        ml.Signal(DECAY[3], 0.03),
    )
    qudi(
        "Tau (s);;Signal ();;Signal ()",
        TIMES,
        DECAY,
        -DECAY,
        errors,
        errors / 0.75,
        alternating=True,
    )
    scan = read("scan")
    assert (scan[3].reading.value, scan[3].reading.error) == pytest.approx((2 * DECAY[3], 0.05))
    assert "alternating" in scan.notes[0]
    qudi("Frequency (Hz);;APD counts (c/s)", 2.8e9 + 1e10 * TIMES, DECAY)
    assert values_of(read("scan", DRIVES)) == DECAY.tolist()
    qudi("Frequency (Hz);;Scan Data (c/s)", 2.8e9 + 1e10 * TIMES, *IQ.real)
    assert [split.name for split in read("scan", DRIVES).splits] == ["sweep"]


QCODES_RUNS = """
import numpy as np
from qcodes.dataset import Measurement, initialise_or_create_database_at, new_experiment

times, iq = np.load("times.npy"), np.load("iq.npy")
initialise_or_create_database_at("lab.db")
experiment = new_experiment("cooldown", "chip")

def run(name, kind, readings):
    measurement = Measurement(experiment, name=name)
    measurement.register_custom_parameter("awg_gap", label="Gap", unit="us", paramtype=kind)
    for key, values in readings.items():
        own = "complex" if np.iscomplexobj(values) and kind == "numeric" else kind
        measurement.register_custom_parameter(key, unit="V", setpoints=["awg_gap"], paramtype=own)
    with measurement.run() as saver:
        saver.add_result(("awg_gap", 1e6 * times), *readings.items())

run("points", "numeric", {"I": iq[1].real, "Q": np.append(iq[1, :-1].imag, np.nan)})
run("arrays", "array", {"lockin_out": iq[1]})
run("two qubits", "numeric", {"q3_signal": iq[0], "q4_signal": iq[1]})
"""


@pytest.mark.skipif(not find_spec("qcodes"), reason="needs QCoDeS")
def test_a_database_that_qcodes_wrote():
    np.save("times.npy", TIMES)
    np.save("iq.npy", IQ)
    # Importing QCoDeS changes how sqlite3 stores numbers, for the whole process.
    subprocess.run([sys.executable, "-c", QCODES_RUNS], check=True, capture_output=True)
    before = {path: path.read_bytes() for path in Path().glob("lab.db*")}
    with pytest.raises(ml.InputError, match=r"(?s)--table.*3/two qubits.*2/arrays.*1/points"):
        read("lab.db")
    assert values_of(read("lab.db", table="1")) == pytest.approx(IQ[1, :-1])
    assert values_of(read("lab.db", table="arrays")) == pytest.approx(IQ[1])
    assert_has_both_qubits(read("lab.db", table=3), "q3", "q4")
    assert Path("lab.db").read_bytes() == before[Path("lab.db")]
    assert {*Path().glob("lab.db*")} == before.keys()


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_axes_with_no_coordinate(engine):
    parts = np.stack([IQ.real, IQ.imag])
    for axis, names in (("qubit", ["0", "1"]), ("repetition", [])):
        data = xr.Dataset({"v": (("re_im", axis, "time"), parts)}, {"time": TIMES})
        data.to_netcdf("scan", engine=engine)
        scan = read("scan")
        assert [*scan.names.values()] == names
        assert [split.name for split in scan.splits] == ([] if names else [axis])
        assert_has_both_qubits(read("scan", by=axis), "0", "1")


def test_an_axis_whose_labels_say_real_and_imaginary():
    data = xr.DataArray([IQ[1].imag, IQ[1].real], {"part": ["Q", "I"], "time": TIMES})
    assert values_of(read(data)) == IQ[1].tolist()


def test_a_matrix_of_readings_beside_its_lists():
    np.savez("scan.npz", time=TIMES, qubit=["A", "B"], signal=IQ)
    assert_has_both_qubits(read("scan.npz"), "A", "B")


@pytest.mark.parametrize(
    ("kind", "fill"), [("d", 9.969209968386869e36), ("f", 9.96921e36), ("h", -32767)]
)
def test_what_netcdf_never_wrote_and_unsigned_integers(kind, fill):
    counts = np.rint(5e4 * np.exp(-TIMES / 90e-6))
    with netcdf_file("scan", "w") as file:
        file.createDimension("time", 21)
        file.createVariable("time", "d", ["time"])[:] = TIMES
        signal = file.createVariable("signal", kind, ["time"])
        signal._Unsigned = "true"
        signal[:] = counts.astype("u2").view("i2") if kind == "h" else counts
        signal[-3:] = fill
    assert values_of(read("scan")) == counts[:-3].tolist()


@pytest.mark.parametrize("width", [4, 64])
def test_text_that_is_padded_with_zeros(width):
    rows = [f"{name.ljust(width, chr(0))},{t},{t}" for name in ("q1", "q2") for t in (1, 2)]
    Path("scan").write_text("\n".join(["qubit,time_us,signal", *rows]))
    assert read("scan").names == {1: "q1", 2: "q2"}


def in_hdf5(arrays):
    with h5py.File("scan.mat", "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, compression="gzip")


def in_npz(arrays):
    with Path("scan.mat").open("wb") as file:
        np.savez_compressed(file, **arrays)


SAVERS = [in_hdf5, in_npz, lambda arrays: savemat("scan.mat", arrays, do_compression=True)]


@pytest.mark.parametrize("save", SAVERS, ids=["hdf5", "npz", "mat"])
def test_an_array_is_unpacked_only_if_it_is_used_and_within_the_limit(save, monkeypatch):
    raw = np.zeros((100_000, 20))
    save({"time": TIMES, "signal": DECAY, "raw": raw})
    read("scan.mat")  # The libraries are imported.
    tracemalloc.start()
    assert values_of(read("scan.mat")) == DECAY.tolist()
    monkeypatch.setattr(limits, "SAMPLES_FILE_BYTES", raw.nbytes // 2)
    with pytest.raises(ml.InputError, match=r"unpacks to 15 MiB, more than the limit.*; save"):
        read("scan.mat", table="raw", columns={"time": 1, "signal": 2})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < raw.nbytes / 4


def test_unused_columns_are_not_kept():
    def peak(unused):
        columns = {"time": np.linspace(0, 1e-4, 1000), "signal": np.arange(1000.0)}
        in_npz(columns | {f"ch{n}": generator(n).random(1000) for n in range(unused)})
        tracemalloc.start()
        read("scan.mat")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(100) < 2 * peak(0)


WAVE = (1 + np.cos(np.linspace(0, 12, 21))) / 2
ONES = np.rint(500 * WAVE)


@pytest.mark.parametrize(
    ("table", "advice"),
    [
        ({"a": WAVE, "b": 1e6 * TIMES}, {"signal": "a", "time_us": "b"}),
        ({"n": range(21), "y": DECAY, "x": 1e9 * TIMES}, {"signal": "y", "time_ns": "x"}),
        ({"detuning": np.arange(21.0) * 1e5, "x": TIMES, "signal": WAVE}, {"time": "x"}),
        ({"a": TIMES, "b": ONES, "c": 500}, {"time": "a", "ones": "b", "shots": "c"}),
        ({"time": TIMES, "ones": ONES, "averages": 500}, {"shots": "averages"}),
        ({"time": TIMES, "ones": ONES}, {"signal": "ones"}),
        ({"time": TIMES, "a": NOISE[0], "b": WAVE}, {"signal": "b"}),
        ({"a": WAVE, "signal": DECAY}, {"time": "NAME"}),
    ],
)
def test_advice_goes_by_the_numbers_and_works(table, advice):
    assert advice_on(table) == advice
    if "NAME" not in advice.values():
        assert [row.time for row in read(table, columns=advice)] == pytest.approx(TIMES)


def test_a_frequency_with_no_unit_is_not_taken_for_hertz():
    table = {"freq": np.linspace(4990, 5010, 21), "signal": WAVE}
    assert advice_on(table, DRIVES) == {"frequency_mhz": "freq"}


def test_a_column_that_splits_the_rows_of_a_flat_dataset():
    flux = np.repeat([0.06, 0.07], 21).astype("f4")
    columns = {
        "time": np.tile(TIMES, 2),
        "signal": IQ.ravel(),
        "flux": flux,
        "kelvin": NOISE.ravel(),
    }
    data = xr.Dataset({name: ("index", values) for name, values in columns.items()})
    assert [split.name for split in read(data.assign_coords(index=range(42))).splits] == ["flux"]
    assert_has_both_qubits(read(data, by="flux"), "0.06", "0.07")


def test_an_axis_is_not_hidden_by_a_constant_along_it():
    data = xr.Dataset(
        {"time": ("n", TIMES), "signal": (("qubit", "n"), IQ), "shots": ("qubit", [9, 9])}
    )
    assert_has_both_qubits(read(data), "0", "1")
    assert_has_both_qubits(read(data.assign(name=("qubit", ["A", "B"]))), "A", "B")


def test_a_phase_may_be_the_reading_though_the_channel_has_one():
    sweepable = WAITS._replace(units={"phase": "rad"})
    assert advice_on({"time": TIMES, "phase": WAVE}, sweepable) == {"signal": "phase"}
