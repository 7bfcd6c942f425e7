"""Files of named arrays: NumPy's, MATLAB's up to version 7, and classic netCDF; and xarray's own
objects. Nothing is unpickled."""

import io
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from metroloop.compiler import limits
from metroloop.files.saved.table import Use
from metroloop.files.saved.variables import Variable, with_uses

_PICKLED = "it holds only pickled objects, which could run code; save plain or structured arrays"


def zip_members(content: bytes) -> list[str]:
    """The names in an archive, which must not unpack to more than a file may hold."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.SAMPLES_FILE_BYTES:
            raise ValueError(f"it unpacks to more than {limits.SAMPLES_FILE_BYTES // 2**20} MiB")
        return archive.namelist()


def npy_variables(content: bytes) -> list[Variable]:
    return [Variable.of("", "", np.load(io.BytesIO(content), allow_pickle=False))]


def npz_variables(content: bytes) -> list[Variable]:
    variables = []
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        for name in archive.files:
            try:
                # Qibocal writes each qubit's name as JSON.
                variables.append(Variable.of("", name.strip('"'), np.asarray(archive[name])))
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
    if not variables:
        raise ValueError(_PICKLED)
    return variables


def mat_variables(content: bytes) -> list[Variable]:
    from scipy.io import loadmat

    def walk(group: str, struct: Mapping[str, Any]) -> Iterator[Variable]:
        for name, value in struct.items():
            if isinstance(value, Mapping):
                yield from walk(f"{group}/{name}".strip("/"), value)
            elif isinstance(value, list):
                # An array of structs.
                if value and all(isinstance(entry, Mapping) for entry in value):
                    columns = {key: np.array([e[key] for e in value], object) for key in value[0]}
                    yield from walk(f"{group}/{name}".strip("/"), columns)
            elif not name.startswith("__") and not np.asarray(value).dtype.names:
                yield Variable.of(group, name, np.asarray(value))

    return list(walk("", loadmat(io.BytesIO(content), simplify_cells=True)))


def netcdf3_variables(content: bytes) -> list[Variable]:
    from scipy.io import netcdf_file

    with netcdf_file(io.BytesIO(content), mmap=False) as file:
        return with_uses(
            [
                _labelled(name, each.data, each.dimensions, each._attributes)
                for name, each in file.variables.items()
            ]
        )


def is_xarray(data: Any) -> bool:
    return hasattr(data, "coords") and hasattr(data, "dims")


def xarray_variables(data: Any) -> list[Variable]:
    """The coordinates and the data of a Dataset or a DataArray."""
    measured = data.data_vars if hasattr(data, "data_vars") else {data.name or "signal": data}
    variables = [
        replace(_labelled(str(name), each.values, each.dims, each.attrs), use=use)
        for use, members in ((Use.SWEPT, data.coords), (Use.UNSTATED, measured))
        for name, each in members.items()
    ]
    return with_uses(variables)


def _labelled(name: str, values: Any, dimensions: Any, attributes: Mapping[str, Any]) -> Variable:
    variable = Variable.of("", name, np.asarray(values))
    return replace(variable, dimensions=tuple(map(str, dimensions)), attributes=dict(attributes))
