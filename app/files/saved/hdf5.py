"""HDF5, on which netCDF-4, MATLAB's version 7.3 and many tools' files are built."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any, BinaryIO

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.files.saved.variables import Variable, check_size, complex_of

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: The signature may follow a user block of one of these sizes, as it does in MATLAB's files.
_STARTS = (0, 512, 1024, 2048, 4096)
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
#: The names of a complex number's two fields.
_COMPLEX = (("real", "imag"), ("r", "i"), ("re", "im"))


class _Attributes(Mapping[str, Any]):
    """A dataset's attributes, and those of its group as "../name". Each is read only when it is
    asked for, since some hold a whole instrument's settings."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset

    def __getitem__(self, key: str) -> Any:
        node = self._dataset.parent if key.startswith("../") else self._dataset
        return node.attrs[key.removeprefix("../")]

    def __iter__(self) -> Iterator[str]:
        yield from self._dataset.attrs

    def __len__(self) -> int:
        return len(self._dataset.attrs)


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_SIGNATURE, start) for start in _STARTS)


def hdf5_variables(stream: BinaryIO, closing: ExitStack) -> list[Variable]:
    """Only hard links are visited, and no dataset is read whose values lie in another file."""
    import h5py

    variables = []

    def visit(path: str, node: Any) -> None:
        is_own = isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual)
        if is_own and node.shape is not None and not path.startswith("#"):  # As in MATLAB's #refs#.
            variables.append(_variable(path, node))

    closing.enter_context(h5py.File(stream, "r")).visititems(visit)
    return [each for each in variables if not each.text("NAME").startswith(_BARE_DIMENSION)]


def _variable(path: str, dataset: Any) -> Variable:
    group, _, name = path.rpartition("/")
    fields = dataset.dtype.names

    def read() -> Array:
        check_size(math.prod(dataset.chunks or ()) * dataset.dtype.itemsize, "each chunk of it")
        values: Array = dataset[()]
        return complex_of(values[fields[0]], values[fields[1]]) if fields in _COMPLEX else values

    dtype = np.dtype(complex) if fields in _COMPLEX else dataset.dtype
    dimensions = _dimensions(name, dataset)
    return Variable(group, name, dataset.shape, read, dtype, dimensions, _Attributes(dataset))


def _dimensions(name: str, dataset: Any) -> tuple[str, ...]:
    if dataset.is_scale and dataset.ndim == 1:
        return (name,)
    if dataset.is_scale and dataset.ndim == 2 and dataset.dtype == "S1":
        return name, "characters"
    if "DIMENSION_LIST" not in dataset.attrs or not all(len(axis) for axis in dataset.dims):
        return ()
    return tuple(axis[0].name.rpartition("/")[2] for axis in dataset.dims)
