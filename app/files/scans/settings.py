"""What was done in each row of a scan: its time, knobs and gates."""

from collections.abc import Sequence

from metroloop.compiler import limits
from metroloop.compiler.circuits.circuit import Gate
from metroloop.compiler.errors import InputError
from metroloop.compiler.schema.sheet import UNITS, Sheet
from metroloop.files.gate_words import count_gates, parse_gates
from metroloop.files.scans.columns import Columns


def times_of(columns: Columns) -> list[float | None]:
    if "time" not in columns:
        return [None] * len(columns)
    times = columns.numbers("time", UNITS["s"])
    columns.refuse(times < 0, "time", "it cannot be negative")
    return list((times + 0.0).tolist())  # Adding 0.0 turns -0.0 into 0.0.


def knobs_of(columns: Columns) -> list[dict[str, float]]:
    """A key with no unit of ours is in whatever unit the table has."""
    units = columns.sweepable.units
    values = {key: columns.numbers(key, UNITS.get(units[key])).tolist() for key in columns.knobs}
    return [{key: column[row] for key, column in values.items()} for row in range(len(columns))]


def gates_of(
    columns: Columns, role: str, option: str | None, textbook: str
) -> list[tuple[Gate, ...]]:
    """`option` holds for the rows that name none, or else the `textbook` gates do."""
    if not isinstance(option, str | None):
        raise InputError(f"{role}: expected gates such as 'rz(pi/2) sx', got {option!r:.80}")
    try:
        known = {"": parse_gates(textbook if option is None else option)}
    except InputError as error:
        raise InputError(f"{role}: {error}") from None
    if role not in columns:
        return [known[""]] * len(columns)
    sheet = columns.sheet
    cells = columns.cells(role)
    _check_size(sheet, role, cells)
    for row, cell in enumerate(cells):
        if not cell and option is None and textbook:
            words = f"an empty {role} is ambiguous: write {textbook}, or none for no gate"
            raise sheet.fault(row, words)
        if cell not in known:
            try:
                known[cell] = parse_gates(cell)
            except InputError as error:
                raise sheet.fault(row, f"{role}: {error}") from None
    return [known[cell] for cell in cells]


def _check_size(sheet: Sheet, role: str, cells: Sequence[str]) -> None:
    """Refuse a column with too many gates, before time is spent on parsing them."""
    total = 0
    for cell in dict.fromkeys(cells):
        try:
            total += count_gates(cell)
        except InputError as error:
            raise sheet.fault(cells.index(cell), f"{role}: {error}") from None
        if total > limits.COLUMN_GATES:
            words = f"its different cells have more than the limit of {limits.COLUMN_GATES:,}"
            raise sheet.fault(None, f"{role}: {words} gates in all")


def check_circuits(sheet: Sheet, repeats: list[int], *gates: list[tuple[Gate, ...]]) -> None:
    """Refuse a scan whose circuits are too long, before any is built. Rows with the same text
    share one tuple of gates, so a tuple's identity tells the different circuits apart."""
    sizes = {
        (uses, id(head), id(control), id(tail)): (
            uses + len(head) + max(uses - 1, 0) * len(control) + len(tail)
        )
        for uses, head, control, tail in zip(repeats, *gates, strict=True)
    }
    if (total := sum(sizes.values())) > limits.SCAN_STEPS:
        raise InputError(
            f"{sheet.source}: its different circuits have {total:,} gates and repeats in all, "
            f"above the limit of {limits.SCAN_STEPS:,}; keep fewer of the longest"
        )
