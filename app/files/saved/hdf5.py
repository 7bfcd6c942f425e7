"""HDF5, and what is built on it: netCDF-4, Quantify, PycQED, and MATLAB's version 7.3."""

import io
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from metroloop.compiler import limits
from metroloop.compiler.conventions import Array
from metroloop.files.saved.table import Use
from metroloop.files.saved.variables import Variable, matrix_columns, texts, with_uses

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: The signature may follow a user block of one of these sizes, as it does in MATLAB's files.
_STARTS = (0, 512, 1024, 2048, 4096)
#: Only these attributes are read, since others may hold a whole instrument's settings.
_ATTRIBUTES = (
    *("long_name", "label", "name", "standard_name", "units", "unit", "coordinates"),
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "column_names", "NAME"),
)
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
#: The names of a complex number's two fields.
_COMPLEX = (("real", "imag"), ("r", "i"), ("re", "im"))


def is_hdf5(content: bytes) -> bool:
    return any(content.startswith(_SIGNATURE, start) for start in _STARTS)


def hdf5_variables(content: bytes) -> list[Variable]:
    """Only hard links are visited, and no dataset is read whose values lie in another file."""
    import h5py

    groups: dict[str, list[Variable]] = defaultdict(list)

    def visit(path: str, node: Any) -> None:
        is_own = isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual)
        if is_own and node.shape is not None and not path.startswith("#"):  # As in MATLAB's #refs#.
            for variable in _variables(path, node):
                groups[variable.group].append(variable)

    h5py.File(io.BytesIO(content), "r").visititems(visit)
    return [variable for members in groups.values() for variable in with_uses(members)]


def _variables(path: str, dataset: Any) -> Iterator[Variable]:
    group, _, name = path.rpartition("/")
    attributes = {key: dataset.attrs[key] for key in _ATTRIBUTES if key in dataset.attrs}
    if any(text.startswith(_BARE_DIMENSION) for text in texts(attributes.get("NAME"))):
        return
    fields = dataset.dtype.names or ()

    def read() -> Array:
        if dataset.nbytes > limits.SAMPLES_FILE_BYTES:
            raise ValueError(f"it is larger than {limits.SAMPLES_FILE_BYTES // 2**20} MiB")
        values: Array = dataset[()]
        return values[fields[0]] + 1j * values[fields[1]] if fields in _COMPLEX else values

    own_fields = () if fields in _COMPLEX else fields
    dimensions = _dimensions(name, dataset)
    variable = Variable(group, name, dataset.shape, read, own_fields, dimensions, attributes)
    names = texts(attributes.get("column_names"))
    if names and dataset.shape[1:] == (len(names),):
        swept = len(texts(dataset.parent.attrs.get("sweep_parameter_names"))) or 1
        for number, column in enumerate(matrix_columns(variable, names)):
            yield replace(column, use=Use.SWEPT if number < swept else Use.MEASURED)
    else:
        yield variable


def _dimensions(name: str, dataset: Any) -> tuple[str, ...]:
    if dataset.is_scale and dataset.ndim == 1:
        return (name,)
    if "DIMENSION_LIST" not in dataset.attrs or not all(len(axis) for axis in dataset.dims):
        return ()
    return tuple(axis[0].name.rpartition("/")[2] for axis in dataset.dims)
