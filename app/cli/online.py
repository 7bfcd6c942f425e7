"""Commands with a device in the loop: run, resume, device, check and keys."""

import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

import metroloop
from metroloop.cli.terminal import File, Folder, Json, Settings, finish, read_problem, working

Listen = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Wait for a device here, such as tcp://127.0.0.1:5555."),
]
Keys = Annotated[Path | None, typer.Option(metavar="DIR", help="CURVE keys from `metroloop keys`.")]
Insecure = Annotated[
    bool,
    typer.Option("--insecure", help="Listen beyond this machine with no keys, open to anyone."),
]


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


def run(
    file: File,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The run folder. Default: a new one in runs/."),
    ] = None,
    plan: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Follow a plan from `compile --rounds`.")
    ] = None,
    listen: Listen = None,
    keys: Keys = None,
    insecure: Insecure = False,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Run the adaptive loop. Without --listen, the file's device is started for it."""
    out = out or Path(
        "runs", f"{file.stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"
    )
    with working() as show:
        problem = read_problem(file, settings)
        show("starting; the first start after installing compiles for half a minute")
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


def resume(
    folder: Folder,
    rounds: Annotated[
        int | None, typer.Option(help="Extend the run to this many rounds in all.")
    ] = None,
    listen: Listen = None,
    keys: Keys = None,
    insecure: Insecure = False,
    timeout: Annotated[
        float | None, typer.Option(min=0, help="Seconds to wait for a silent device.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Continue a stopped run, or print a finished one's result."""
    from metroloop.controller.stored import stored_problem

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


def device(
    file: File,
    connect: Annotated[str, typer.Option(metavar="ADDRESS", help="Where the controller listens.")],
    keys: Keys = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Serve the file's device to a controller, waiting for it up to run.timeout seconds."""
    with working():
        problem = read_problem(file, settings)
        jobs = metroloop.serve_device(
            problem, connect=connect, keys=keys, timeout=problem.run.timeout
        )
    finish(as_json, {"jobs": jobs}, [], [f"The run is done; this device ran {jobs} jobs."])


def check(
    file: File,
    shots: Annotated[int, typer.Option(min=50, help="Shots for each of about 20 jobs.")] = 400,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Check the file's device: bit order, gates, and the slot against device.truth."""
    with working():
        checks = metroloop.check_device(read_problem(file, settings), shots=shots)
    passed = all(found.passed is not False for found in checks)
    verdicts = {True: "ok", False: "FAILED", None: "skipped"}
    rows = [(found.name, verdicts[found.passed], found.detail) for found in checks]
    finish(as_json, {"passed": passed, "checks": [vars(found) for found in checks]}, rows)
    raise typer.Exit(0 if passed else 1)


def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to keep them.")] = Path(
        "keys"
    ),
    name: Annotated[str, typer.Option(help="The device's name; use another for each.")] = "device",
    as_json: Json = False,
) -> None:
    """Make CURVE keys for a controller and a device, readable only by you."""
    made = metroloop.make_keys(folder, name=name)
    advice = (
        f"Copy {name}.key_secret and controller.key to a folder on the device's computer, "
        "and pass --keys DIR on both sides."
    )
    finish(as_json, {"paths": made}, [], [*(f"Wrote {path}" for path in made), advice])
