"""A run's posteriors as the bytes that a later run keeps: NumPy's .npz, with no pickles."""

import io
import json
import zipfile
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.compiler.errors import InputError, in_words

SNAPSHOT_FORMAT = 1


class StoredUnknown(NamedTuple):
    """One unknown of a stored posterior: its columns, and the ends of its first prior in each."""

    name: str
    unit: str
    is_encoded: bool
    is_discrete: bool
    columns: list[int]
    low: list[float]
    high: list[float]


class Snapshot(NamedTuple):
    """The posterior of one target, whose qubits are empty unless it is on a chip.

    `points` is (count, columns). If it `is_grid`, they are the cells of one parameter's exact grid,
    in rising order, and otherwise a weighted sample.
    """

    target: tuple[int, ...]
    name: str
    unknowns: tuple[StoredUnknown, ...]
    is_grid: bool
    points: Array
    weights: Array


def packed(snapshots: Sequence[Snapshot]) -> bytes:
    targets = [
        {
            "target": each.target,
            "name": each.name,
            "unknowns": [unknown._asdict() for unknown in each.unknowns],
            "is_grid": each.is_grid,
        }
        for each in snapshots
    ]
    header = json.dumps({"format": SNAPSHOT_FORMAT, "targets": targets})
    rows = [np.column_stack([each.points, each.weights]) for each in snapshots]
    buffer = io.BytesIO()
    np.savez(buffer, *rows, header=np.frombuffer(header.encode(), np.uint8))
    return buffer.getvalue()


def unpacked(content: bytes) -> list[Snapshot]:
    try:
        with np.load(io.BytesIO(content)) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["format"] > SNAPSHOT_FORMAT:
                raise InputError("a later release stored this posterior; update metroloop")
            return [
                Snapshot(
                    tuple(each["target"]),
                    each["name"],
                    tuple(StoredUnknown(**unknown) for unknown in each["unknowns"]),
                    each["is_grid"],
                    points=(rows := arrays[f"arr_{number}"])[:, :-1],
                    weights=rows[:, -1],
                )
                for number, each in enumerate(header["targets"])
            ]
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"the stored posterior is damaged: {in_words(error)}") from None
