"""The command for recorded data: analyse."""

from pathlib import Path

import click

import metroloop
from metroloop.cli.online import new_folder, out_option, summarise
from metroloop.cli.options import json_option, problem_options, read_problem, strict_option
from metroloop.cli.terminal import working


def _named(columns: tuple[str, ...]) -> dict[str, str]:
    named = {}
    for text in columns:
        role, _, name = (part.strip() for part in text.partition("="))
        if not (role and name) or role in named:
            raise metroloop.InputError(
                f"--column: expected ROLE=NAME, once for a role; got {text!r}"
            )
        named[role] = name
    return named


@click.command()
@out_option
@click.option("--prepare", metavar="GATES", help='Played on |0> before the slot, such as "sx".')
@click.option("--measure", metavar="GATES", help='Played after it, such as "rz(pi/2) sx".')
@click.option(
    "--column",
    "columns",
    metavar="ROLE=NAME",
    multiple=True,
    help="Read a column, by its name or its number from 1, as ROLE: time_ns=wait. Repeatable.",
)
@click.option("--table", metavar="NAME", help="The sheet, array or group, if there are several.")
@click.option("--rows", metavar="A:B", help="A slice of the rows, counted from 0, such as :-2.")
@click.option("--by", metavar="NAME", help="Analyse each value of this column or axis apart.")
@problem_options
@click.argument("data", type=Path)
@json_option
@strict_option
def analyse(
    file: Path,
    settings: tuple[str, ...],
    data: Path,
    out: Path | None,
    prepare: str | None,
    measure: str | None,
    columns: tuple[str, ...],
    table: str | None,
    rows: str | None,
    by: str | None,
    as_json: bool,
    strict: bool,
) -> None:
    """Estimate from a recorded scan.

    DATA has a row for each setting: its time or knobs, and its shots and ones, or its signal. It
    may be text, HDF5, netCDF, NPZ, NPY, MAT, JSON, JSON Lines, XLSX or a database of QCoDeS.
    """
    with working() as show:
        problem = read_problem(file, settings)
        out = out or new_folder(data)
        result = metroloop.analyse(
            problem,
            data,
            out=out,
            prepare=prepare,
            measure=measure,
            progress=show,
            columns=_named(columns),
            table=table,
            rows=rows,
            by=by,
        )
    summarise(result, problem, as_json=as_json, strict=strict)
