"""PycQED: a matrix with named columns, of which the first were swept."""

from collections.abc import Sequence
from dataclasses import replace

from metroloop.files.saved.table import Use
from metroloop.files.saved.variables import Variable, matrix_columns, texts


def arranged(variables: Sequence[Variable]) -> list[Variable] | None:
    found = [column for variable in variables for column in _columns(variable)]
    return None if found == list(variables) else found


def _columns(matrix: Variable) -> list[Variable]:
    names = texts(matrix.attributes.get("column_names"))
    if not names or matrix.shape[1:] != (len(names),):
        return [matrix]
    swept = len(texts(matrix.attributes.get("../sweep_parameter_names"))) or 1
    return [
        replace(column, use=Use.SWEPT if number < swept else Use.MEASURED)
        for number, column in enumerate(matrix_columns(matrix, names))
    ]
