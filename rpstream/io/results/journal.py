"""The journal: an SQLite file of numbered events and the checkpoint, safe against a crash at any moment."""

import os
import sqlite3
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgpack

from rpstream.errors import InputError

APPLICATION_ID, VERSION = 0x52505354, 1

JOURNAL_RESERVE = 32 * 2**20
"""Bytes of the disk that other files leave free for the journal."""

Frames = list[bytes]

_DAMAGE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")
_BUSY_MS = 50  # A live search waits no longer for another program's lock.
_LOG_KEPT = 2**22  # Bytes that the write-ahead log shrinks to, once no reader needs it.


class JournalError(InputError):
    pass


class DamagedJournalError(JournalError):
    """What the file holds is at fault, and not the disk or the release."""


class Journal:
    """Stores messages as their wire frames. Without a path it lasts only as long as this object."""

    def __init__(self, path: Path | None) -> None:
        self.name = path or "the temporary journal"
        self._awaits_sharing = False
        with self.reporting("cannot open the journal"):
            self._database = sqlite3.connect(_uri(path) if path else "", timeout=2, uri=True)
            try:
                self._prepare()
                self.id = self.recall("id")[0].decode()
            except BaseException:
                self._database.close()
                raise

    def share_with_readers(self) -> None:
        """From now on no reader can block a write. It changes the file to SQLite's write-ahead mode.

        A query that is open on a file in the older mode blocks that change too, so each write tries again.
        """
        self._awaits_sharing = True
        with suppress(sqlite3.OperationalError):
            self._database.execute(f"PRAGMA busy_timeout = {_BUSY_MS}")
            self._database.execute("PRAGMA journal_mode = WAL")
            self._database.execute("PRAGMA wal_autocheckpoint = 1")  # So that a copy of the one file has everything.
            self._database.execute(f"PRAGMA journal_size_limit = {_LOG_KEPT}")
            self._awaits_sharing = False

    def latest(self, topic: str) -> int:
        """The number of the topic's last message; they count from 1."""
        with self.reporting("cannot read the journal"):
            query = "SELECT coalesce(max(sequence), 0) FROM messages WHERE topic = ?"
            sequence = self._database.execute(query, [topic]).fetchone()[0]
            if not isinstance(sequence, int) or not 0 <= sequence < 2**62:
                raise ValueError("a message's number is damaged")
            return sequence

    def append(self, topic: str, sequence: int, frames: list[Any]) -> None:
        """Returns once the message is on disk."""
        with self._writing():
            self._database.execute("INSERT INTO messages VALUES (?, ?, ?)", [topic, sequence, _packed(frames)])

    def after(self, topic: str, sequence: int, limit: int) -> list[Frames]:
        query = "SELECT frames FROM messages WHERE topic = ? AND sequence > ? ORDER BY sequence LIMIT ?"
        with self.reporting("cannot read the journal"):
            return [_unpacked(blob) for (blob,) in self._database.execute(query, [topic, sequence, limit])]

    def remember(self, values: Mapping[str, list[Any]]) -> None:
        with self._writing():
            rows = [(key, _packed(frames)) for key, frames in values.items()]
            self._database.executemany("INSERT OR REPLACE INTO state VALUES (?, ?)", rows)

    def recall(self, key: str) -> Frames:
        with self.reporting("cannot read the journal"):
            row = self._database.execute("SELECT frames FROM state WHERE key = ?", [key]).fetchone()
            return _unpacked(row[0]) if row else []

    def verify(self) -> None:
        with self.reporting("the journal is damaged"):
            if (verdict := self._database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise ValueError(verdict)

    def close(self) -> None:
        self._database.close()

    def _prepare(self) -> None:
        pragmas = ("application_id", "user_version", "schema_version")
        application, version, changes = (self._database.execute(f"PRAGMA {name}").fetchone()[0] for name in pragmas)
        self._database.execute("PRAGMA synchronous = FULL")
        if not changes:
            self._database.executescript(
                f"""
                BEGIN;
                PRAGMA application_id = {APPLICATION_ID};
                PRAGMA user_version = {VERSION};
                CREATE TABLE messages (topic TEXT, sequence INTEGER, frames BLOB, PRIMARY KEY (topic, sequence));
                CREATE TABLE state (key TEXT PRIMARY KEY, frames BLOB);
                """
            )
            self.remember({"id": [uuid.uuid4().hex.encode()]})
        elif application != APPLICATION_ID or not 0 < version < 256:
            raise DamagedJournalError(f"{self.name}: it is not an rpstream journal")
        elif version != VERSION:
            raise JournalError(f"{self.name}: its format is version {version}, but this release reads {VERSION}")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self.reporting("cannot write the journal"), self._database:
            if self._awaits_sharing:
                self.share_with_readers()
            yield

    @contextmanager
    def reporting(self, failure: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, ValueError, TypeError, LookupError, AttributeError) as error:
            is_damage = getattr(error, "sqlite_errorname", _DAMAGE[0]).startswith(_DAMAGE)
            kind = DamagedJournalError if is_damage else JournalError
            raise kind(f"{self.name}: {failure}: {' '.join(str(error).split())}") from error


def write_ahead_log(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _uri(path: Path) -> str:
    """SQLite would make files beside the journal even to read it, which it cannot in another user's directory."""
    is_archived = path.exists() and not os.access(path.parent, os.W_OK) and not write_ahead_log(path).exists()
    return path.absolute().as_uri() + "?immutable=1" * is_archived


def _packed(frames: list[Any]) -> bytes:
    return msgpack.packb([bytes(frame) for frame in frames])


def _unpacked(blob: bytes) -> Frames:
    frames = msgpack.unpackb(blob)
    if not isinstance(frames, list) or not all(isinstance(frame, bytes) for frame in frames):
        raise ValueError("a record is damaged")
    return frames
