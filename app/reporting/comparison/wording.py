"""A comparison as a table and a verdict."""

from typing import Any

from metroloop.compiler.ensembles.solve import decibels
from metroloop.controller.studies.comparison import Comparison, Row
from metroloop.controller.studies.ensemble_comparison import COHERENT
from metroloop.reporting.wording import precise

#: Scores that differ by less than this share of the loss are equal, and the smaller circuit wins.
_TIE = 1e-5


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
        "tuned_score": "tuned",
        "tuned_two_qubit_gates": "its 2q gates",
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
    is_tuned = any(row.tuned_score is not None for row in comparison.rows)
    verdicts = [
        f"Best on {comparison.device}: {strategy}"
        + (f", at {comparison.key} = {', '.join(values)}" if comparison.key else "")
        + (" (before tuning)" if is_tuned else "")
        for strategy, values in winners.items()
    ]
    notes = dict.fromkeys(f"{row.strategy}: {row.note}" for row in comparison.rows if row.note)
    return [*_advice(comparison), *_gains(comparison), *verdicts, *notes]


def _gains(comparison: Comparison) -> list[str]:
    """Of an ensemble: how far below the standard quantum limit it ends, at the last value."""
    rows = [row for row in comparison.rows if row.value == comparison.rows[-1].value]
    scores = {row.strategy: row.score for row in rows if row.score is not None}
    if (limit := scores.pop(COHERENT, None)) is None:
        return []
    gains = {name: decibels(score, limit, comparison.maximize) for name, score in scores.items()}
    words = ", ".join(f"{name} {gain:.1f} dB" for name, gain in gains.items() if gain is not None)
    return [f"Gain over the coherent state at {comparison.key} = {rows[0].value:g}: {words}."]


def _what_to_run(rows: list[Row], maximize: bool) -> tuple[str, str] | None:
    """Of the circuits at one value of the sweep: the best in words, and its figures."""
    options = []
    for row in rows:
        settings = f'strategy.kind = "{row.strategy}", strategy.copies = {row.uses}'
        words = f"the exact {row.strategy} circuit from `compile` ({settings})"
        if row.strategy in ("fixed", "greedy"):
            settings = f'strategy.copies = 1, run.policy = "{row.strategy}"'
            words = f"one use a round with `run` ({settings})"
        if row.noisy_score is not None:
            options.append((row.noisy_score, row.two_qubit_gates or 0, words))
        if row.tuned_score is not None:
            words = f"the tuned {row.strategy} circuit from `compile --tune` ({settings})"
            options.append((row.tuned_score, row.tuned_two_qubit_gates or 0, words))
    if not options:
        return None
    top = (max if maximize else min)(score for score, _, _ in options)
    margin = _TIE * (min(abs(top), abs(1 - top)) if maximize else abs(top))
    equals = [option for option in options if abs(option[0] - top) <= margin]
    score, gates, words = min(equals, key=lambda option: option[1])
    noun = "gate" if gates == 1 else "gates"
    return words, f"it scores {precise(score)} with {gates} two-qubit {noun}"


def _advice(comparison: Comparison) -> list[str]:
    """A sentence that says what to run, or one for each stretch of a sweep."""
    sentences: dict[str, list[str]] = {}
    for value in dict.fromkeys(row.value for row in comparison.rows):
        rows = [row for row in comparison.rows if row.value == value]
        if best := _what_to_run(rows, comparison.maximize):
            protocol, figures = best
            if not comparison.key:
                return [f"On {comparison.device}, run {protocol}: {figures}."]
            sentences.setdefault(protocol, []).append(f"{value:.4g}")
    return [
        f"On {comparison.device} at {comparison.key} = {', '.join(values)}, run {words}."
        for words, values in sentences.items()
    ]
