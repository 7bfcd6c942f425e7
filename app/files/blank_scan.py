"""A round's jobs as OpenQASM files, and a table that is a scan once its readings are filled in."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from metroloop.backends.adapter import Job, circuit_of
from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import SENSE, Gate
from metroloop.compiler.circuits.export import qasm_of
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.text import read_bytes
from metroloop.files.csv_file import write_csv
from metroloop.files.gate_words import gate_words

TABLE_FILE = "batch.csv"
CIRCUIT_FOLDER = "batch"
_MICROSECOND = 1e-6
#: A blank table as it is written here: nothing follows the last comma of any row.
_BLANK = re.compile(rb"file,.*\n(.*,\r?\n)*")


def refuse_filled_table(folder: Path) -> None:
    """Raise an InputError if the folder's table has been filled in. Call this before anything is
    written, since the table may hold the only copy of a measurement."""
    path = folder / TABLE_FILE
    if path.exists() and not _BLANK.fullmatch(
        read_bytes(path, max_bytes=limits.SAMPLES_FILE_BYTES)
    ):
        raise InputError(
            f"{path} has been filled in or edited, and is not overwritten; move it, or compile "
            "into another folder"
        )


def write_blank_scan(jobs: Sequence[Job], folder: Path, *, in_seconds: bool, photons: bool) -> Path:
    """Write jobs on one qubit as circuits and a table, and return the table's path.

    Times `in_seconds` are written as µs, which no spreadsheet rounds. Knobs are in the units of
    the problem file.
    """
    (folder / CIRCUIT_FOLDER).mkdir(exist_ok=True)
    for earlier in (folder / CIRCUIT_FOLDER).glob("*.qasm"):
        if earlier.stem.isdigit():
            earlier.unlink()
    digits = math.ceil(math.log10(len(jobs) + 1))
    names = [f"{CIRCUIT_FOLDER}/{number:0{digits}}.qasm" for number in range(1, len(jobs) + 1)]
    time_unit = " s" if in_seconds else ""
    for name, job in zip(names, jobs, strict=True):
        settings = "" if job.time is None else f"; each sense lasts {job.time!r}{time_unit}"
        settings += "".join(f"; {key} = {value!r}" for key, value in job.knobs.items())
        text = f"{qasm_of(circuit_of(job))}// {job.shots} shots{settings}\n"
        (folder / name).write_text(text, encoding="utf-8")

    columns: dict[str, Sequence[object]] = {"file": names}
    if times := [job.time for job in jobs if job.time is not None]:
        heading, unit = ("time (us)", _MICROSECOND) if in_seconds else ("time", 1.0)
        columns[heading] = [f"{time / unit:.14g}" for time in times]
    for key in jobs[0].knobs:
        columns[key] = [job.knobs[key] for job in jobs]
    before, between, after = zip(*map(_sequence, jobs), strict=True)
    columns["prepare"] = [*map(gate_words, before)]
    columns["repeats"] = [circuit_of(job).uses for job in jobs]
    if any(between):
        columns["between"] = [*map(gate_words, between)]
    columns["measure"] = [*map(gate_words, after)]
    columns["shots"] = [job.shots for job in jobs]
    columns["photons" if photons else "ones"] = [""] * len(jobs)
    return write_csv(folder / TABLE_FILE, [*columns], zip(*columns.values(), strict=True))


def _sequence(job: Job) -> tuple[tuple[Gate, ...], ...]:
    """The gates before the first use of the channel, between any two, and after the last."""
    gates = circuit_of(job).gates
    uses = [place for place, gate in enumerate(gates) if gate.name == SENSE]
    between = gates[uses[0] + 1 : uses[1]] if len(uses) > 1 else ()
    return gates[: uses[0]], between, gates[uses[-1] + 1 :]
