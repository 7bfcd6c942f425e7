"""Commands with a device in the loop: run, resume, device, check and keys."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import click

import metroloop
from metroloop.cli.options import folder_argument, json_option, path, problem_options, read_problem
from metroloop.cli.terminal import finish, working

_listen_option = click.option(
    "--listen", metavar="ADDRESS", help="Wait for a device here, such as tcp://127.0.0.1:5555."
)
_keys_option = click.option(
    "--keys", type=path, metavar="DIR", help="CURVE keys from `metroloop keys`."
)
_insecure_option = click.option(
    "--insecure", is_flag=True, help="Listen beyond this machine with no keys, open to anyone."
)


def _watcher(show: Callable[[str], None]) -> "Callable[[metroloop.Progress], None]":
    from metroloop.reporting.wording import with_error

    def watch(progress: "metroloop.Progress") -> None:
        values = ", ".join(map(with_error, progress.estimate, progress.uncertainty))
        show(f"round {progress.rounds}/{progress.total_rounds}  θ = {values}")

    return watch


def _summarise(result: "metroloop.RunResult", problem: "metroloop.Problem", as_json: bool) -> None:
    from metroloop.reporting.wording import run_summary

    finish(
        as_json, result.to_data(), [*run_summary(result, problem), ("Folder", str(result.folder))]
    )


@click.command()
@click.option(
    "--out", type=path, metavar="DIR", help="The run folder. Default: a new one in runs/."
)
@click.option("--plan", type=path, metavar="DIR", help="Follow a plan from `compile --rounds`.")
@_listen_option
@_keys_option
@_insecure_option
@problem_options
@json_option
def run(
    file: Path,
    settings: tuple[str, ...],
    out: Path | None,
    plan: Path | None,
    listen: str | None,
    keys: Path | None,
    insecure: bool,
    as_json: bool,
) -> None:
    """Run the adaptive loop. Without --listen, the file's device is started for it."""
    out = out or Path("runs", f"{file.stem}-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}")
    with working() as show:
        problem = read_problem(file, settings)
        show("starting")
        result = metroloop.run(
            problem,
            out=out,
            plan=plan,
            listen=listen,
            keys=keys,
            insecure=insecure,
            progress=_watcher(show),
        )
    _summarise(result, problem, as_json)


@click.command()
@folder_argument
@click.option("--rounds", type=int, metavar="N", help="Extend the run to N rounds in all.")
@_listen_option
@_keys_option
@_insecure_option
@click.option(
    "--timeout", type=click.FloatRange(0), metavar="S", help="Seconds to wait for a silent device."
)
@json_option
def resume(
    folder: Path,
    rounds: int | None,
    listen: str | None,
    keys: Path | None,
    insecure: bool,
    timeout: float | None,
    as_json: bool,
) -> None:
    """Continue a stopped run, or print a finished one's result."""
    from metroloop.controller.record.stored_run import stored_problem

    with working() as show:
        result = metroloop.resume(
            folder,
            rounds=rounds,
            listen=listen,
            keys=keys,
            insecure=insecure,
            timeout=timeout,
            progress=_watcher(show),
        )
        problem = stored_problem(folder)
    _summarise(result, problem, as_json)


@click.command()
@click.option("--connect", required=True, metavar="ADDRESS", help="Where the controller listens.")
@_keys_option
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
