"""Opening an SQLite file in the same way on every system."""

import os
import sqlite3
from pathlib import Path, PurePath
from urllib.parse import quote


def uri_of(path: PurePath) -> str:
    """An absolute path as a URI with no host, since SQLite refuses one.

    `as_uri` would make a host of a UNC path's server. Here the server stays in the path.
    """
    text = path.as_posix()
    return "file://" + quote(os.fsencode(text if text.startswith("/") else f"/{text}"), safe="/:")


def connect(path: Path, *, write: bool) -> sqlite3.Connection:
    """A connection, for any thread, to a file that exists."""
    address = f"{uri_of(path.absolute())}?mode={'rw' if write else 'ro'}"
    connection = sqlite3.connect(address, uri=True, check_same_thread=False)
    if write:
        # A plain fsync on macOS leaves the data in the drive's cache. Other systems ignore this.
        connection.execute("PRAGMA fullfsync = ON")
    return connection
