"""Classic netCDF files, and netCDF's conventions, which many HDF5 files follow too."""

import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from metroloop.compiler.conventions import Array
from metroloop.files.saved.table import Use
from metroloop.files.saved.variables import Variable, complex_of, texts

#: What the netCDF library leaves where nothing was written, by type. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
} | dict.fromkeys(("f4", "f8"), 9.969209968386869e36)
#: The names of an axis of real and imaginary parts,
_COMPLEX_AXIS = re.compile(r"re_?im|real_?imag|ri|i_?q|quadratures?|(.*_)?complex(_.*)?", re.I)
#: and the labels along one.
_PARTS = (("re", "im"), ("real", "imag"), ("real", "imaginary"), ("r", "i"), ("i", "q"))


def classic_variables(stream: BinaryIO, closing: ExitStack) -> list[Variable]:
    """The file is mapped into memory where it can be, so that only what is used is read."""
    from scipy.io import netcdf_file

    file = closing.enter_context(netcdf_file(stream, mmap=hasattr(stream, "name")))

    def read(name: str) -> Array:
        return np.array(file.variables[name].data)

    return [
        Variable(
            "",
            name,
            each.data.shape,
            partial(read, name),
            each.data.dtype,
            each.dimensions,
            dict(each._attributes),
        )
        for name, each in file.variables.items()
    ]


def by_convention(members: Sequence[Variable]) -> list[Variable]:
    """One group's variables as they were meant: with text, complex numbers and missing values in
    place of what stands for them, and with their uses."""
    members = [_as_text(replace(each, read=partial(_unpacked, each))) for each in members]
    for axis, real in _complex_axes(members).items():
        members = [_as_complex(each, axis, real) for each in members if each.dimensions != (axis,)]
    return _with_uses([*map(_as_qubit_names, members)])


def _as_qubit_names(variable: Variable) -> Variable:
    """Text along an axis `qubit` names the qubits, even if it is not that axis's coordinate."""
    is_named = re.search("name|label", variable.name) and variable.dtype.kind in "SUO"
    return (
        replace(variable, role="qubit")
        if is_named and variable.dimensions == ("qubit",)
        else variable
    )


def _unpacked(variable: Variable) -> Array:
    stored = variable.values()
    attributes = variable.attributes
    if stored.dtype.kind not in "iuf":
        return stored
    fills = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    kind = stored.dtype.str[1:]
    if variable.dimensions and "_FillValue" not in attributes and kind in _DEFAULT_FILLS:
        fills.append(np.array(_DEFAULT_FILLS[kind], dtype=kind))
    values = stored
    if stored.dtype.kind == "i" and variable.text("_Unsigned").lower() == "true":
        values = stored.astype(f"u{stored.itemsize}")
    elif stored.dtype.kind == "u" and variable.text("_Unsigned").lower() == "false":
        values = stored.astype(f"i{stored.itemsize}")
    for fill in fills:
        if (is_missing := np.isin(stored, fill) | np.isin(values, fill)).any():
            values = np.where(is_missing, np.nan, values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1.0), attributes.get("add_offset", 0.0)
        values = values.astype(float) * scale + offset
    return values


def _without_axis(variable: Variable, place: int, **changes: Any) -> Variable:
    shape, dimensions = list(variable.shape), list(variable.dimensions)
    del shape[place], dimensions[place]
    return replace(variable, shape=tuple(shape), dimensions=tuple(dimensions), **changes)


def _as_text(variable: Variable) -> Variable:
    """Text is stored as characters along a last axis."""
    if variable.dtype != "S1" or variable.dimensions in ((), (variable.name,)):
        return variable

    def read() -> Array:
        return np.ascontiguousarray(variable.values()).view(f"S{variable.shape[-1]}")[..., 0]

    return _without_axis(variable, -1, read=read)


def _complex_axes(members: Sequence[Variable]) -> dict[str, int]:
    """The axes of real and imaginary parts, each with the place of the real part."""
    pairs = {axis for each in members for axis, size in each.axes.items() if size == 2}
    found = {axis: 0 for axis in pairs if _COMPLEX_AXIS.fullmatch(axis)}
    for each in members:
        if each.name in pairs and each.dimensions == (each.name,):
            labels = tuple(label.lower() for label in texts(each.values()))
            with suppress(ValueError):
                found[each.name] = [labels in _PARTS, labels[::-1] in _PARTS].index(True)
    return found


def _as_complex(variable: Variable, axis: str, real: int) -> Variable:
    if axis not in variable.dimensions:
        return variable
    place = variable.dimensions.index(axis)

    def read() -> Array:
        parts = np.moveaxis(variable.values(), place, 0)
        return complex_of(parts[real], parts[1 - real])

    return _without_axis(variable, place, read=read)


def _with_uses(variables: Sequence[Variable]) -> list[Variable]:
    """Coordinates were swept, and the rest was measured."""
    listed = " ".join(text for v in variables for text in texts(v.attributes.get("coordinates")))

    def is_swept(variable: Variable) -> bool:
        name = variable.name
        is_coordinate = variable.dimensions == (name,) or name in listed.split()
        # Quantify's early files mark what was set by its name alone.
        return is_coordinate or variable.use is Use.SWEPT or bool(re.fullmatch(r"x\d", name))

    if not any(variable.dimensions and is_swept(variable) for variable in variables):
        return list(variables)
    return [replace(v, use=Use.SWEPT if is_swept(v) else Use.MEASURED) for v in variables]
