"""The file that keeps every sample: an SQLite database, in the format of docs/costly.md."""

import contextlib
import os
import pathlib
import sqlite3
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

# "JHYC", by which SQLite's header tells these files from other databases.
APPLICATION_ID = 0x4A485943
FORMAT_VERSION = 1
SCHEMA = f"""
BEGIN IMMEDIATE;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE IF NOT EXISTS functions (
    key TEXT PRIMARY KEY, args TEXT NOT NULL, ndim INTEGER NOT NULL, shape TEXT NOT NULL,
    point_dtype TEXT NOT NULL, value_dtype TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS batches (
    id INTEGER PRIMARY KEY, key TEXT NOT NULL REFERENCES functions,
    points BLOB NOT NULL, samples BLOB NOT NULL, crc32 INTEGER NOT NULL
);
COMMIT;
"""
# A file need not have this table, and a reader need not know it.
SOURCES = """
CREATE TABLE IF NOT EXISTS sources (
    key TEXT NOT NULL, family TEXT NOT NULL, code TEXT NOT NULL, content TEXT NOT NULL,
    PRIMARY KEY (family, content)
)
"""
# How long to wait for another process that is writing, and how often to look.
LOCK_SECONDS, RETRY_SECONDS = 60.0, 0.01
# The most work of f that a power cut may lose. Waiting for the disk would slow a quick f.
UNSYNCED_SECONDS = 1.0


class Source(NamedTuple):
    """An f that is known to give the samples under a key."""

    key: str
    family: str  #: a digest of `args`, of a JAX function's constants, and of the shapes and types
    code: str  #: a digest of f's Python code
    content: str  #: a digest of all that can be seen of what f computes


class Database:
    """An open file. A process that is killed loses nothing that it has added."""

    def __init__(self, cache: Any) -> None:
        self.path = _full_path(cache)
        self._unsynced = 0.0
        with _explained(self.path):
            self._connection, self._has_log = _with_either_locking(_open, self.path)

    def sources(self, family: str) -> list[Source]:
        """Those of a family, newest first."""
        if not self._execute("SELECT 1 FROM sqlite_master WHERE name = 'sources'"):
            return []
        rows = self._execute("SELECT * FROM sources WHERE family = ? ORDER BY rowid DESC", family)
        return [Source(*row) for row in rows]

    def add_source(self, source: Source) -> None:
        """Remember an f."""
        self._execute(SOURCES)
        self._execute("INSERT OR IGNORE INTO sources VALUES (?, ?, ?, ?)", *source)

    def add_function(self, *row: Any) -> None:
        """List a key, unless it is listed."""
        self._execute("INSERT OR IGNORE INTO functions VALUES (?, ?, ?, ?, ?, ?)", *row)

    def batches(self, key: str) -> tuple[bytes, bytes]:
        """All the points and all the values under a key, oldest first."""
        query = "SELECT points, samples, crc32 FROM batches WHERE key = ? ORDER BY id"
        rows = self._execute(query, key)
        with _explained(self.path):
            for points, values, crc32 in rows:
                if {type(points), type(values)} != {bytes} or zlib.crc32(points + values) != crc32:
                    raise sqlite3.DatabaseError("a checksum does not match")
        return b"".join(row[0] for row in rows), b"".join(row[1] for row in rows)

    def add_batch(self, key: str, points: bytes, values: bytes, seconds: float) -> None:
        """Add samples that took f so many seconds, in one transaction."""
        self._unsynced += seconds
        syncs = self._has_log and self._unsynced >= UNSYNCED_SECONDS
        if syncs:
            self._execute("PRAGMA synchronous = FULL")
        row = key, points, values, zlib.crc32(points + values)
        self._execute("INSERT INTO batches VALUES (NULL, ?, ?, ?, ?)", *row)
        if syncs:
            self._execute("PRAGMA synchronous = NORMAL")
            self._unsynced = 0.0

    def close(self) -> None:
        """Fold SQLite's log into the file, unless another process still has it open."""
        self._connection.close()

    def _execute(self, statement: str, *values: Any) -> list[Any]:
        with _explained(self.path):
            return self._connection.execute(statement, values).fetchall()


def check_path(cache: Any) -> None:
    """Raise unless samples can be kept at this path. Nothing is written."""
    if not isinstance(cache, str | os.PathLike):
        raise TypeError(f"`cache` must be the path of a file; got {cache!r}.")
    path = _full_path(cache)
    writable = os.access(path.parent, os.W_OK) and (not path.exists() or os.access(path, os.W_OK))
    if path.is_dir() or not path.parent.is_dir() or not writable:
        raise ValueError(
            f"`cache` must be a file that can be written, in a folder that exists; got '{path}'."
        )
    if path.exists():
        with _explained(path):
            _with_either_locking(_check_soundness, path)


def _with_either_locking(action: Callable[[pathlib.Path, str], Any], path: pathlib.Path) -> Any:
    """A write-ahead log needs shared memory, which a mounted drive may lack.

    Exclusive locking reads such a log without it.
    """
    try:
        return action(path, "NORMAL")
    except sqlite3.OperationalError as error:
        if _is_busy(error):
            raise
    return action(path, "EXCLUSIVE")


def _check_soundness(path: pathlib.Path, locking: str) -> None:
    with contextlib.closing(_connect(path, locking)) as connection:
        _is_empty(connection, path)
        (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise sqlite3.DatabaseError(verdict)


def _full_path(cache: Any) -> pathlib.Path:
    """Absolute, so that SQLite gives no name a special meaning."""
    return pathlib.Path(cache).expanduser().absolute()


def _connect(path: pathlib.Path, locking: str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=LOCK_SECONDS, isolation_level=None)
    connection.execute(f"PRAGMA locking_mode = {locking}")
    return connection


def _is_empty(connection: sqlite3.Connection, path: pathlib.Path) -> bool:
    """Raises unless the file is empty or one that this version reads."""
    pages, application, version = connection.execute(
        "SELECT * FROM pragma_page_count, pragma_application_id, pragma_user_version"
    ).fetchone()
    # SQLite takes a file of one byte for an empty one.
    if pages == 0 and path.stat().st_size != 1:
        return True
    if application != APPLICATION_ID:
        raise sqlite3.DatabaseError("it is some other file")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"`cache` '{path}' has format version {version}, and this jaxhyper reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxhyper, or give another path."
        )
    return False


def _open(path: pathlib.Path, locking: str) -> tuple[sqlite3.Connection, bool]:
    """A connection, and whether it has the log, with which a commit need not wait for the disk."""
    connection = _connect(path, locking)
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(connection.close)
        if _is_empty(connection, path):
            connection.executescript(SCHEMA)
        has_log = _set_journal(connection, "WAL" if locking == "NORMAL" else "DELETE") == "wal"
        # The transaction proves that the journal works, and lets go of an exclusive lock.
        connection.executescript(
            f"PRAGMA synchronous = {'NORMAL' if has_log else 'FULL'};"
            "PRAGMA locking_mode = NORMAL; BEGIN IMMEDIATE; COMMIT;"
        )
        on_failure.pop_all()
    return connection, has_log


def _set_journal(connection: sqlite3.Connection, journal: str) -> str:
    """Returns the mode that SQLite then has."""
    deadline = time.monotonic() + LOCK_SECONDS
    while True:
        try:
            return connection.execute(f"PRAGMA journal_mode = {journal}").fetchall()[0][0]
        except sqlite3.OperationalError as error:
            # SQLite does not itself wait for the lock that this change needs.
            if not _is_busy(error) or time.monotonic() > deadline:
                raise
            time.sleep(RETRY_SECONDS)


def _is_busy(error: sqlite3.OperationalError) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")


@contextlib.contextmanager
def _explained(path: pathlib.Path) -> Iterator[None]:
    """Turn SQLite's errors into ones that name the argument."""
    try:
        yield
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        # A missing table or column is reported as a plain error, and not as damage.
        if isinstance(error, sqlite3.OperationalError) and (
            getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) != sqlite3.SQLITE_ERROR
        ):
            raise OSError(f"`cache` '{path}' cannot be used: {error}.") from error
        raise ValueError(
            f"`cache` '{path}' is damaged, or is not a file of jaxhyper's samples ({error}). It "
            "was left as it is. Give another path."
        ) from error
