"""The public functions that turn a run or a comparison into files and figures."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from metroloop.compiler.errors import InputError, MetroloopError
from metroloop.controller.record.disk import PathLike, make_folder, write_atomically
from metroloop.controller.record.journal import JOURNAL_FILE
from metroloop.controller.record.stored_run import StoredRun, load_run
from metroloop.controller.studies.comparison import Comparison
from metroloop.reporting import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Source = StoredRun | Comparison | PathLike


def _folder(source: _Source) -> Path | None:
    if isinstance(source, StoredRun | Comparison):
        return getattr(source, "folder", None)
    return Path(source)


def _opened(source: _Source) -> StoredRun | Comparison:
    if isinstance(source, StoredRun | Comparison):
        return source
    folder = Path(source)
    if (folder / JOURNAL_FILE).exists():
        return load_run(folder)
    if (folder / tables.COMPARISON_FILE).exists():
        return tables.read_comparison(folder)
    raise InputError(f"{folder} holds neither a run ({JOURNAL_FILE}) nor a comparison")


@contextmanager
def _writing(folder: Path | None) -> Iterator[Path]:
    if folder is None:
        raise InputError("out: say where to write")
    make_folder(folder)
    try:
        yield folder
    except OSError as error:
        raise MetroloopError(
            f"cannot write to {error.filename or folder}: {error.strerror}"
        ) from None


def figures(source: _Source) -> "dict[str, Figure]":
    """Matplotlib figures by name, for a run, a comparison, or the folder of either.

    A run has "data", "estimate", "error", "spent", "settings", "posterior", "model_check" and
    "latency", as far as it has data for them, and "later_data" if it went on from a scan. A
    chip has "targets", and `StoredRun.of_target` leads to the others. A comparison has
    "comparison", and that of an ensemble also "sphere".
    """
    from metroloop.reporting.chip.figures import targets_figure
    from metroloop.reporting.comparison.figures import comparison_figures
    from metroloop.reporting.history import RunHistory
    from metroloop.reporting.run_figures import run_figures

    subject = _opened(source)
    if isinstance(subject, StoredRun) and subject.result.targets:
        return {"targets": targets_figure(subject)}
    if isinstance(subject, StoredRun):
        return run_figures(RunHistory.of(subject))
    return comparison_figures(subject)


def export(source: _Source, *, out: PathLike | None = None) -> list[Path]:
    """Write a run as CSV and NPZ, or a comparison as CSV, JSON, PNG and SVG, and list the files.

    They go in the folder `out`, which defaults to the source's own.
    """
    subject = _opened(source)
    with _writing(Path(out) if out else _folder(source)) as folder:
        if isinstance(subject, StoredRun):
            return tables.write_run(subject, folder)
        written = tables.write_comparison(subject, folder)
        for name, figure in figures(subject).items():
            for suffix in ("png", "svg"):
                written.append(folder / f"{name}.{suffix}")
                figure.savefig(written[-1], dpi=130)
        return written


def report(source: _Source, *, out: PathLike | None = None, watch: bool = False) -> Path:
    """Write one self-contained HTML page to the file `out`, or to the folder's `report.html`.

    With `watch`, wait for a run in the folder and keep the page current until it is finished.
    """
    from metroloop.reporting.page import comparison_page, run_page
    from metroloop.reporting.watch import watch_run

    if out and Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out: expected a file name that ends in .html, got {out}")
    own = _folder(source)

    def write(text: str) -> Path:
        with _writing(Path(out).parent if out else own) as folder:
            path = Path(out) if out else folder / "report.html"
            write_atomically(path, text.encode())
        return path

    if watch and own and not (own / tables.COMPARISON_FILE).exists():
        if own.is_file():
            raise InputError(f"{own} is a file; --watch needs the run's folder")
        given = source.problem if isinstance(source, StoredRun) else None
        source = watch_run(own, write, given)
    subject = _opened(source)
    return write(run_page(subject) if isinstance(subject, StoredRun) else comparison_page(subject))
