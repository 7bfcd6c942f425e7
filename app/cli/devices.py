"""Commands for the device's side: device, check and keys."""

import sys
from pathlib import Path

import click

import metroloop
from metroloop.cli.options import json_option, keys_option, problem_options, read_problem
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
    help="Shots for each of about 20 jobs.",
)
@problem_options
@json_option
def check(file: Path, settings: tuple[str, ...], shots: int, as_json: bool) -> None:
    """Check that the file's device runs jobs as they are meant.

    This covers the bit order, the gates, and the slot against device.truth.
    """
    with working():
        checks = metroloop.check_device(read_problem(file, settings), shots=shots)
    passed = all(found.passed is not False for found in checks)
    verdicts = {True: "ok", False: "FAILED", None: "skipped"}
    rows = [(found.name, verdicts[found.passed], found.detail) for found in checks]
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
