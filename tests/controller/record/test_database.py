"""SQLite files under awkward names. Windows' paths are only emulated."""

import sqlite3
from contextlib import closing
from pathlib import Path, PureWindowsPath

import pytest

from metroloop.controller.record.database import connect, uri_of


def test_windows_paths_give_uris_with_no_host():
    assert uri_of(PureWindowsPath(r"\\nas\lab\a b\run")) == "file:////nas/lab/a%20b/run"
    assert uri_of(PureWindowsPath(r"C:\lab\#1")) == "file:///C:/lab/%231"


def test_a_path_with_two_leading_slashes_and_odd_letters_opens(tmp_path):
    path = tmp_path / "é #1 %41?.sqlite"
    path.touch()
    with closing(connect(Path(f"/{path}"), write=True)) as db:
        db.execute("CREATE TABLE kept (a)")
        assert db.execute("PRAGMA fullfsync").fetchone() == (1,)
    with closing(connect(path, write=False)) as db:
        assert db.execute("SELECT * FROM kept").fetchall() == []
        with pytest.raises(sqlite3.OperationalError, match="readonly"):
            db.execute("DROP TABLE kept")
