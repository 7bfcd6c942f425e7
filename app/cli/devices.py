"""Commands for the device's side: device, check and keys."""

import sys
from pathlib import Path

import click

import metroloop
from metroloop.cli.options import (
    insecure_option,
    json_option,
    keys_option,
    listen_option,
    problem_options,
    read_problem,
)
from metroloop.cli.terminal import finish, working


@click.command()
@click.option("--connect", required=True, metavar="ADDRESS", help="Where the controller listens.")
@keys_option
@problem_options
@json_option
def device(
    file: Path, settings: tuple[str, ...], connect: str, keys: Path | None, as_json: bool
) -> None:
    """Serve the file's device to a controller.

    The controller is waited for up to run.timeout seconds.
    """
    with working():
        problem = read_problem(file, settings, to_solve=False)
        jobs = metroloop.serve_device(
            problem, connect=connect, keys=keys, timeout=problem.run.timeout
        )
    finish(as_json, {"jobs": jobs}, [], [f"The run is done; this device ran {jobs} jobs."])


@click.command()
@click.option(
    "--shots",
    type=click.IntRange(50),
    default=400,
    show_default=True,
    metavar="N",
    help="Shots for each of about 20 circuits. A faint readout gets more.",
)
@listen_option
@keys_option
@insecure_option
@problem_options
@json_option
def check(
    file: Path,
    settings: tuple[str, ...],
    shots: int,
    listen: str | None,
    keys: Path | None,
    insecure: bool,
    as_json: bool,
) -> None:
    """Check that a device runs jobs as they are meant.

    This covers the readout, the bit order, the gates, and the slot against device.truth. Without
    --listen, the device is the file's.
    """
    with working():
        checks = metroloop.check_device(
            read_problem(file, settings), shots=shots, listen=listen, keys=keys, insecure=insecure
        )
    passed = all(found.verdict in ("ok", "skipped") for found in checks)
    rows = [(found.name, found.verdict, found.detail) for found in checks]
    finish(as_json, {"passed": passed, "checks": [vars(found) for found in checks]}, rows)
    sys.exit(0 if passed else 1)


@click.command()
@click.argument("folder", type=Path, default="keys", metavar="[DIR]")
@click.option(
    "--name", default="device", show_default=True, help="The device's name; use another for each."
)
@json_option
def keys(folder: Path, name: str, as_json: bool) -> None:
    """Make CURVE keys for a controller and a device.

    They go in DIR, by default keys/, and only you can read them.
    """
    made = metroloop.make_keys(folder, name=name)
    advice = (
        f"Copy {name}.key_secret and controller.key to a folder on the device's computer, "
        "and pass --keys DIR on both sides."
    )
    finish(as_json, {"paths": made}, [], [*(f"Wrote {path}" for path in made), advice])
