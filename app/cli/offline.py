"""Commands that need no device: init, solve and compile."""

from pathlib import Path
from typing import Annotated

import typer

import metroloop
from metroloop.cli.terminal import File, Json, Settings, finish, read_problem, working


def init(
    name: Annotated[str, typer.Argument(help="su2, noisy-su2, phase, thermometry or ramsey.")],
    as_json: Json = False,
) -> None:
    """Print a commented problem file."""
    text = metroloop.template(name)
    finish(as_json, {"text": text}, [], [text.rstrip()])


def solve(
    file: File,
    settings: Settings = None,
    bound: Annotated[
        bool, typer.Option(help="Prove a limit on every protocol of the class.")
    ] = True,
    fisher: Annotated[
        bool | None,
        typer.Option(
            help="Show the quantum Fisher information and the van Trees bound. By default they "
            "come with the bound for up to two copies, where the prior allows them.",
            show_default=False,
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Find the optimal protocol for one round."""
    with working() as show:
        problem = read_problem(file, settings)
        if fisher is None:
            fisher = bound and problem.slots.dim <= 16 and problem.prior.information() is not None
        link = metroloop.fisher(problem) if fisher else None
        found = metroloop.solve(problem, bound=bound, progress=show)
    keys = "score bound gap prior_score gain outcomes time seconds warnings"
    data = {key: getattr(found, key) for key in keys.split()}
    data |= {"estimates": found.estimates.tolist(), "fisher": link and vars(link)}
    better = "higher" if problem.cost.maximize else "lower"
    rows = [("Score", f"{found.score:.10g}  ({better} is better)")]
    if found.bound is not None:
        rows.append(
            ("Bound", f"{found.bound:.10g}  (no {problem.strategy.kind} protocol does better)")
        )
        rows.append(("Gap", f"{found.gap:.1e}"))
    rows.append(("Without measuring", f"{found.prior_score:.10g}"))
    rows.append(("Outcomes", str(found.outcomes)))
    if len(problem.channel.times) > 1:
        rows.append(("Best time", f"{found.time:g}"))
    if link:
        rows.append(("Quantum Fisher information", f"{link.qfi:.6g}  (at the prior's mean)"))
    if link and link.van_trees:
        rows.append(("Van Trees bound", f"{link.van_trees:.8g}  (on the mean squared error)"))
    finish(as_json, data, [*rows, ("Seconds", f"{found.seconds:.2f}")])


def compile(
    file: File,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the files.")],
    rounds: Annotated[
        int | None, typer.Option(help="Add the greedy decision tree, this many rounds deep.")
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Write the first round as circuit.qasm and protocol.json."""
    with working() as show:
        problem = read_problem(file, settings)
        compiled = metroloop.compile(problem, out=out, rounds=rounds, progress=show)
    data = {key: getattr(compiled, key) for key in ("score", "qubits", "two_qubit_gates", "depth")}
    rows = [(key.replace("_", " ").capitalize(), f"{value:.10g}") for key, value in data.items()]
    written = "circuit.qasm, protocol.json" + (f" and a plan of {rounds} rounds" if rounds else "")
    data |= {"time": compiled.time, "path": out, "warnings": compiled.solution.warnings}
    finish(as_json, data, rows, [f"Wrote {written} to {out}"])
