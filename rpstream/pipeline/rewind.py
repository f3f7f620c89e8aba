"""Move a stopped search's checkpoint back."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from rpstream.errors import InputError
from rpstream.io.results.journal import Journal
from rpstream.pipeline.directory import JOURNAL, SPOOL, lock, recall
from rpstream.stream import wire

_TIMES = {"checkpoint": ("time_ns",), "background": ("time_ns",), "progress": ("time_ns",)}


def rewind(directory: Path, time_ns: int) -> Iterator[tuple[Path, int | None]]:
    """Also those of a network's own daemons. Yields each directory, and the later time that it had reached."""
    if not (directory / JOURNAL).is_file():
        raise InputError(f"{directory}: no search has run there: it has no {JOURNAL}")
    folders = [directory, *sorted(path.parent for path in directory.glob(f"*/{JOURNAL}"))]
    with ExitStack() as stack:
        for folder in folders:
            lock(folder, stack)
        for folder in folders:
            with closing(Journal(folder / JOURNAL)) as journal:
                yield folder, _rewind_journal(journal, time_ns)
            for path in (folder / SPOOL).glob("*"):
                path.unlink()


def _rewind_journal(journal: Journal, time_ns: int) -> int | None:
    records, later = {key: recall(journal, key) for key in _TIMES}, []
    with journal.reporting("its checkpoint is damaged"):
        for key, record in records.items():
            for name in _TIMES[key]:
                if record.get(name) is not None and record[name] > time_ns:
                    later.append(record[name])
                    record[name] = time_ns
    journal.remember({key: wire.encode(record) for key, record in records.items() if record})
    return max(later, default=None)
