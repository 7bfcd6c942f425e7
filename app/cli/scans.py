"""The command for recorded data: analyse."""

from pathlib import Path

import click

import metroloop
from metroloop.cli.online import new_folder, out_option, summarise
from metroloop.cli.options import json_option, problem_options, read_problem
from metroloop.cli.terminal import working


@click.command()
@out_option
@click.option("--prepare", metavar="GATES", help='Played on |0> before the slot, such as "sx".')
@click.option("--measure", metavar="GATES", help='Played after it, such as "rz(pi/2) sx".')
@problem_options
@click.argument("data", type=Path)
@json_option
def analyse(
    file: Path,
    settings: tuple[str, ...],
    data: Path,
    out: Path | None,
    prepare: str | None,
    measure: str | None,
    as_json: bool,
) -> None:
    """Estimate from a recorded scan.

    DATA is a table with the columns time, shots and ones, and a row for each setting.
    """
    with working() as show:
        problem, out = read_problem(file, settings), out or new_folder(data)
        result = metroloop.analyse(
            problem, data, out=out, prepare=prepare, measure=measure, progress=show
        )
    summarise(result, problem, as_json)
