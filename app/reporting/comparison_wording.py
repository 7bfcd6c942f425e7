"""A comparison as a table and a verdict."""

from typing import Any

from metroloop.controller.studies.comparison import Comparison
from metroloop.reporting.wording import precise


def comparison_table(comparison: Comparison) -> tuple[list[str], list[list[str]]]:
    """Headings and cells, without the columns that are empty throughout."""
    headings = {
        "value": comparison.key or "",
        "strategy": "strategy",
        "score": "ideal",
        "bound": "bound",
        "compiled_score": "compiled",
        "noisy_score": "on device",
        "qubits": "qubits",
        "two_qubit_gates": "2q gates",
        "qfi": "QFI",
        "van_trees": "van Trees MSE",
    }
    rows = [vars(row) for row in comparison.rows]
    shown = [name for name in headings if any(row[name] is not None for row in rows)]

    def cell(name: str, value: Any) -> str:
        if not isinstance(value, float):
            return "-" if value is None else str(value)
        return f"{value:.4g}" if name in ("value", "qfi", "van_trees") else precise(value)

    return [headings[name] for name in shown], [[cell(n, row[n]) for n in shown] for row in rows]


def comparison_verdicts(comparison: Comparison) -> list[str]:
    """Which protocol is best on the device, and why any entry is missing."""
    winners: dict[str, list[str]] = {}
    for row in comparison.rows:
        if row.best:
            winners.setdefault(row.strategy, []).append(f"{row.value or 0:.4g}")
    verdicts = [
        f"Best on {comparison.device}: {strategy}"
        + (f", at {comparison.key} = {', '.join(values)}" if comparison.key else "")
        for strategy, values in winners.items()
    ]
    notes = dict.fromkeys(f"{row.strategy}: {row.note}" for row in comparison.rows if row.note)
    return [*verdicts, *notes]
