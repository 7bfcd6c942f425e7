"""Which rows of a scan are analysed together, and what the lab calls them."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

from metroloop.files.scans.columns import Columns, plain_number

#: A label that says nothing but a qubit's number, however it is spelled. qB1 is no such label: it
#: belongs with qA1.
_ONLY_A_NUMBER = re.compile(r"(?:[qQ]b?|QB|(?i:qubit))?[ _#-]*\[?(\d{1,6})(?:\.0*)?\]?")
_WITH_A_NUMBER = re.compile(r"(\D*?)(\d{1,6})(?:\.0*)?(\D*)")
#: Labels of one form are the lab's usual ones if they have this share of the rows.
_USUAL = 0.8
#: What the rows are called that have no value in the column that they are grouped by.
_BLANK = "(blank)"


class Targets(NamedTuple):
    """The number of each row's target, and the name of each number. A target may have no row."""

    of_rows: Sequence[int | None]
    names: dict[int, str]


def qubits_of(columns: Columns) -> Targets:
    """A name such as q3 stands for its number. Other qubits are numbered in alphabetical order."""
    if "qubit" not in columns:
        return Targets([None] * len(columns), {})
    cells = columns.cells("qubit")
    if "" in cells:
        raise columns.sheet.fault(cells.index(""), "the qubit is missing; fill it in")
    rows = Counter(filter(None, columns.whole.columns[columns.place("qubit")]))
    name_of = _usual_spellings(rows)
    if odd := [f"'{label}' as {name}" for label, name in name_of.items() if label != name]:
        columns.notes.append(f"a qubit is spelled in several ways; read {', '.join(odd):.300}")
    numbers = _own_numbers(Counter(name_of[label] for label in rows.elements()))
    others = sorted(set(name_of.values()) - numbers.keys())
    numbers |= zip(others, count(max(numbers.values(), default=-1) + 1))
    if others and len(numbers) > 1:
        listed = ", ".join(f"{numbers[name]} is {name}" for name in others)
        columns.notes.append(f"the qubits have been numbered: {listed:.400}")
    names = {number: name for name, number in numbers.items()}
    return Targets([numbers[name_of[cell]] for cell in cells], dict(sorted(names.items())))


def _usual_spellings(rows: Counter[str]) -> dict[str, str]:
    """For each label, the commonest of those that differ from it only as `Q1` and `q01` do."""

    def meaning(label: str) -> int | str:
        match = _ONLY_A_NUMBER.fullmatch(label)
        return int(match[1]) if match else "".join(label.casefold().split())

    usual: dict[int | str, str] = {}
    return {label: usual.setdefault(meaning(label), label) for label, _ in rows.most_common()}


def _own_numbers(rows: Counter[str]) -> dict[str, int]:
    """The numbers in the names. Where two names have the same, only the lab's usual form counts."""
    matches = {name: match for name in rows if (match := _WITH_A_NUMBER.fullmatch(name))}
    forms = Counter[tuple[str, str]]()
    for name, match in matches.items():
        forms[match[1], match[3]] += rows[name]
    usual = [form for form, size in forms.items() if size >= _USUAL * rows.total()]
    for names in (
        [*matches],
        [name for name in matches if _ONLY_A_NUMBER.fullmatch(name)],
        [name for name, match in matches.items() if (match[1], match[3]) in usual],
    ):
        numbers = {name: int(matches[name][2]) for name in names}
        if len(set(numbers.values())) == len(numbers) > 0:
            return numbers
    return {}


def grouped_by(columns: Columns, column: int, qubits: Targets) -> Targets:
    """A target for each value of a column, and for each qubit if there are several. Numbers are in
    ascending order, and texts in the order of the file."""
    written = dict.fromkeys(columns.whole.columns[column])
    numbers = {cell: plain_number(cell) for cell in written}
    is_numeric = not any(math.isnan(number) for cell, number in numbers.items() if cell)
    # "0.10" and "0.1" are one value.
    first: dict[float | str, str] = {}
    value_of = {c: first.setdefault(numbers[c] if is_numeric and c else c, c) for c in written}
    values = [*first.values()]
    if is_numeric:
        values.sort(key=lambda cell: numbers[cell] if cell else math.inf)
    own = [
        *zip(qubits.of_rows, map(value_of.__getitem__, columns.sheet.columns[column]), strict=True)
    ]
    if len(qubits.names) > 1:
        present = set(own)
        pairs = [(q, value) for q in qubits.names for value in values if (q, value) in present]
        lost = qubits.names.keys() - set(qubits.of_rows)
        names = [f"{qubits.names[qubit]}, {value or _BLANK}" for qubit, value in pairs]
        names += [qubits.names[qubit] for qubit in sorted(lost)]
        place: dict[tuple[int | None, str], int] = {pair: n for n, pair in enumerate(pairs)}
    else:
        names = [value or _BLANK for value in values]
        place = {(qubits.of_rows[0], value): n for n, value in enumerate(values)}
    return Targets([place[pair] for pair in own], dict(enumerate(names)))
