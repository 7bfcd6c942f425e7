"""Commands that need no device: init, solve and compile."""

from pathlib import Path
from typing import Any

import click

import metroloop
from metroloop.cli.options import json_option, path, problem_options, read_problem
from metroloop.cli.terminal import finish, working

#: Up to this dimension of the tester (two copies of a qubit), the Fisher information is quick
#: enough to be shown unasked.
_QUICK_FISHER_DIM = 16


@click.command()
@click.argument("name")
@json_option
def init(name: str, as_json: bool) -> None:
    """Print a commented problem file.

    To calibrate, NAME is spectroscopy, odmr, amplitude, rabi, ramsey, t1, echo, gate, zz or cz.
    For a recorded scan it is scan, for a whole chip it is chip, and to follow a drift it is track.
    To lock a laser to an ensemble of atoms it is clock.
    To study a channel it is phase, su2, noisy-su2, thermometry or lindblad. The manual's examples
    go by their file names, such as scan.csv, lab.toml and lab_adapter.py.
    """
    text = metroloop.template(name)
    finish(as_json, {"text": text}, [], [text.rstrip()])


@click.command()
@click.option(
    "--bound/--no-bound", default=True, help="Prove a limit on every protocol of the class."
)
@click.option(
    "--fisher/--no-fisher",
    default=None,
    help="Show the quantum Fisher information and the van Trees bound. By default they come "
    "with the bound for up to two copies, where the prior allows them.",
)
@problem_options
@json_option
def solve(
    file: Path, settings: tuple[str, ...], bound: bool, fisher: bool | None, as_json: bool
) -> None:
    """Find the optimal protocol for one round."""
    with working() as show:
        problem = read_problem(file, settings)
        if fisher is None:
            from metroloop.compiler.testers.fisher import has_van_trees

            is_quick = problem.slots.kind != "ensemble" and problem.slots.dim <= _QUICK_FISHER_DIM
            fisher = bound and is_quick and has_van_trees(problem.model)
        information = metroloop.fisher(problem) if fisher else None
        found = metroloop.solve(problem, bound=bound, progress=show)
        # Some figures are worked out on first use, and a user's model may print meanwhile.
        data = _solution_data(found, information)
        rows = _solution_rows(problem, found, information)
    finish(as_json, data, rows)


def _solution_data(
    found: "metroloop.Solution", information: "metroloop.Fisher | None"
) -> dict[str, Any]:
    keys = "score bound gap prior_score gain outcomes time seconds warnings baselines gain_db"
    return {key: getattr(found, key) for key in keys.split()} | {
        "estimates": found.estimates.tolist(),
        "state": None if found.state is None else [[z.real, z.imag] for z in found.state.tolist()],
        "fisher": vars(information) if information else None,
        "gap_share": found.gap_share,
        "is_optimal": found.is_optimal,
        "scaling": vars(found.scaling) if found.scaling else None,
    }


def _solution_rows(
    problem: "metroloop.Problem",
    found: "metroloop.Solution",
    information: "metroloop.Fisher | None",
) -> list[tuple[str, str]]:
    from metroloop.compiler.quantities import quantity

    better = "higher" if problem.cost.maximize else "lower"
    rows = [("Score", f"{found.score:.10g}  ({better} is better)")]
    if found.bound is not None:
        rows.append(
            ("Bound", f"{found.bound:.10g}  (no {problem.strategy.kind} protocol does better)")
        )
        share = f"{100 * (found.gap_share or 0):.2g}% of the gain at the bound"
        rows.append(("Gap", f"{found.gap:.1e}  ({share})"))
    rows.append(("Optimal", found.optimality))
    rows.append(("Without measuring", f"{found.prior_score:.10g}"))
    if found.baselines:
        rows.append(("Coherent state", f"{found.baselines['coherent']:.10g}"))
        rows.append(("GHZ state", f"{found.baselines['ghz']:.10g}"))
    if found.gain_db is not None:
        rows.append(("Gain", f"{found.gain_db:.2f} dB  (in the loss, over the coherent state)"))
    rows.append(("Outcomes", str(found.outcomes)))
    if found.time is not None and len(problem.channel.times) > 1:
        rows.append(("Best time", quantity(found.time, problem.channel.unit_of("time"), digits=6)))
    if information:
        rows.append(("Quantum Fisher information", f"{information.qfi:.6g}  (at the prior's mean)"))
    if information and information.van_trees:
        rows.append(
            ("Van Trees bound", f"{information.van_trees:.8g}  (on the mean squared error)")
        )
    if found.scaling:
        rows.append(("1/N² in N uses", str(found.scaling)))
    return [*rows, ("Seconds", f"{found.seconds:.2f}")]


@click.command()
@click.option("--out", type=path, required=True, metavar="DIR", help="Where to write the files.")
@click.option(
    "--rounds", type=int, metavar="N", help="Add the greedy decision tree, N rounds deep."
)
@click.option(
    "--tune",
    is_flag=True,
    help="Optimise the circuit itself, under the noise of the file's device.",
)
@problem_options
@json_option
def compile(
    file: Path, settings: tuple[str, ...], out: Path, rounds: int | None, tune: bool, as_json: bool
) -> None:
    """Write the first round as circuit.qasm and protocol.json.

    With run.circuits above 1, that run's first round is written too: its circuits in batch/, and
    the table batch.csv to fill in for `analyse`.
    """
    with working() as show:
        problem = read_problem(file, settings)
        compiled = metroloop.compile(problem, out=out, rounds=rounds, progress=show, tune=tune)
    scores = ["score", "noisy_score"] if tune else ["score"]
    keys = [*scores, "qubits", "two_qubit_gates", "depth"]
    data = {key: getattr(compiled, key) for key in keys}
    rows = [(key.replace("_", " ").capitalize(), f"{value:.10g}") for key, value in data.items()]
    written = "circuit.qasm, protocol.json" + (f" and a plan of {rounds} rounds" if rounds else "")
    data |= {"time": compiled.time, "path": out, "warnings": compiled.solution.warnings}
    after = [f"Wrote {written} to {out}"]
    if table := compiled.table:
        data["table"] = table
        after = [
            f"Wrote {written} to {out}: the best single shot, as scored above",
            f"Wrote the first round's circuits to {table.with_suffix('')}, listed in {table}",
            f"Run them, fill in its last column, and then: metroloop analyse {file} {table}",
        ]
    finish(as_json, data, rows, after)
