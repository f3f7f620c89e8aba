"""A search's directory: its lock, its journal, and what the journal says of earlier runs."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

from rpstream.errors import InputError
from rpstream.io.lock import lock_directory
from rpstream.io.results.journal import DamagedJournalError, Journal, write_ahead_log
from rpstream.io.results.search_files import RESULTS
from rpstream.io.text import reading
from rpstream.messages import Candidate, Event, merger_ns
from rpstream.stream import wire
from rpstream.stream.catch_up import DURABLE_TOPICS

log = logging.getLogger(__name__)

EARLY_WARNING_PREFIX = "early-warning-"  # of the folder of an earlier band
JOURNAL, SPOOL = "journal.sqlite", "recent"

_Loaded = TypeVar("_Loaded")
_FURTHEST_BACK = 10_000  # messages
_LONGEST_LOG = 2**28  # bytes


def lock(directory: Path, stack: ExitStack) -> None:
    """Against a second daemon. It also clears what a crash left half-written."""
    lock_directory(directory, stack)
    with reading(directory):
        for partial in (*directory.glob("triggers/*/.*.partial"), *directory.glob("kept/*/.*.partial")):
            partial.unlink()


def open_journal(directory: Path, stack: ExitStack, load: Callable[[Journal], _Loaded]) -> tuple[Journal, _Loaded]:
    """`load` reads what it needs of the journal. A damaged one is set aside, and a new one begun."""
    lock(directory, stack)
    path = directory / JOURNAL

    def opened() -> tuple[Journal, _Loaded]:
        with ExitStack() as attempt:
            journal = attempt.enter_context(closing(Journal(path)))
            journal.verify()
            journal.share_with_readers()
            loaded = load(journal)
            stack.push(attempt.pop_all())
        return journal, loaded

    try:
        return opened()
    except DamagedJournalError as error:
        aside = directory / f"damaged-{time.time_ns()}.sqlite"
        log.error("%s; it is set aside as %s, and a new one begun", error, aside.name)
        with reading(directory):
            for part in directory.glob(f"{JOURNAL}*"):  # SQLite may have files of its own beside it.
                part.rename(directory / part.name.replace(JOURNAL, aside.name))
        return opened()


def journal_alarm(directory: Path) -> str | None:
    """It stands until someone has moved the damaged file away, or closed the query."""
    if aside := min(directory.glob("damaged-*.sqlite"), default=None):
        return f"a damaged journal was set aside: {aside}"
    with suppress(OSError):
        if write_ahead_log(directory / JOURNAL).stat().st_size > _LONGEST_LOG:
            return f"a query that is left open makes the journal grow: {directory / JOURNAL}"
    return None


def recall(journal: Journal, key: str) -> dict[str, Any]:
    with journal.reporting(f"its {key} record is damaged"):
        return wire.decode(frames) if (frames := journal.recall(key)) else {}


def journalled(journal: Journal, topic: str, after: int | None = None) -> list[Event | Candidate]:
    """Those after a number, or else the last many, as they were before they were published."""
    after = journal.latest(topic) - _FURTHEST_BACK if after is None else after
    messages = []
    with journal.reporting(f"one of its {topic}s is damaged"):
        for frames in journal.after(topic, after, _FURTHEST_BACK):
            fields = {
                key: value for key, value in wire.decode(frames).items() if key not in ("sequence", "run_id", "journal")
            }
            messages.append(message := cast(Event | Candidate, fields))
            if topic != "estimate" and not math.isfinite(merger_ns(message) + message["lead"]):
                raise ValueError("its time is not a number")
    return messages


def not_in_files(journal: Journal) -> list[Event | Candidate]:
    """The events and candidates that a crash or a full disk has kept out of the trigger files."""
    checkpoint = recall(journal, "checkpoint")
    with journal.reporting("its checkpoint is damaged"):
        if "filed" in checkpoint or not checkpoint:
            return [
                one
                for topic in DURABLE_TOPICS
                for one in journalled(journal, topic, checkpoint.get("filed", {}).get(topic, 0))
            ]
        found = (one for topic in ("event", "candidate") for one in journalled(journal, topic))
        return [one for one in found if merger_ns(one) - one["lead"] * 1e9 >= checkpoint["time_ns"]]


def of_main_band(directory: Path, pattern: str) -> list[Path]:
    """Files at any depth. A network's earlier bands search the same strain again, so theirs are left out."""
    earlier = list(directory.glob(f"**/{EARLY_WARNING_PREFIX}*Hz"))
    return sorted(file for file in directory.glob(f"**/{pattern}") if not any(map(file.is_relative_to, earlier)))


def trigger_files(paths: Sequence[Path]) -> list[Path]:
    """A directory stands for the rolling files of the daemons that wrote there."""
    files: dict[Path, Path] = {}
    for path in paths:
        members = sorted([*of_main_band(path, "*-RPSTREAM-*.h5"), *path.glob(RESULTS)]) if path.is_dir() else [path]
        if not members and not (path / JOURNAL).is_file():
            raise InputError(f"{path}: there are no trigger files in this directory")
        files |= {member.resolve(): member for member in members}
    return list(files.values())
