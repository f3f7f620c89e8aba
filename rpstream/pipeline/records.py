"""What a daemon keeps in its directory: the journal, the checkpoint and rolling trigger files."""

import io
import logging
import shutil
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from rpstream.errors import InputError
from rpstream.factors.model import Factors
from rpstream.io.atomic import atomic_path
from rpstream.io.results.journal import JOURNAL_RESERVE, DamagedJournalError, Journal, JournalError
from rpstream.io.results.trigger_file import trigger_writer
from rpstream.messages import Message, Spectrum
from rpstream.noise.psd import Psd
from rpstream.pipeline.directory import not_in_files, recall
from rpstream.pipeline.retention import Retention
from rpstream.pipeline.settings import Output
from rpstream.stream import wire
from rpstream.stream.catch_up import DURABLE_TOPICS
from rpstream.times import NS_PER_SECOND

log = logging.getLogger(__name__)


def _require_sound(directory: Path, checkpoint: dict[str, Any], psd: dict[str, Any]) -> None:
    with suppress(KeyError, TypeError, ValueError):
        frequencies, values = (psd[name] for name in ("frequencies", "values")) if psd else (np.ones(1), np.ones(1))
        numbers = [checkpoint["time_ns"] if checkpoint else 0, psd["factor_epoch"] if psd else 0]
        spectrum = np.array([np.diff(frequencies, prepend=0), values], float)
        if all(isinstance(number, int) and number >= 0 for number in numbers) and np.all(
            np.isfinite(spectrum) & (spectrum > 0)
        ):
            return
    raise DamagedJournalError(f"{directory}: the journal's checkpoint or PSD is damaged")


class Records:
    """The checkpoint is the end of the last trigger file, so a restart rewrites what a crash lost."""

    def __init__(self, directory: Path, journal: Journal, factors: Factors, ifo: str, output: Output) -> None:
        self.alarm: str | None = None
        self._directory, self._journal, self._factors, self._ifo = directory, journal, factors, ifo
        self._roll_ns = output.roll * NS_PER_SECOND
        self._checkpoint, psd = recall(journal, "checkpoint"), recall(journal, "psd")
        _require_sound(directory, self._checkpoint, psd)
        self._psd = cast(Spectrum, psd) if psd else None
        if self._checkpoint.get("ifo", ifo) != ifo:
            raise InputError(
                f"{directory}: it holds a search of {self._checkpoint['ifo']}; give {ifo} its own --output"
            )
        if self._checkpoint.get("bank", factors.fingerprint) != factors.fingerprint:
            log.warning("the bank has changed since the last run, so earlier template ids mean other templates")
        self._messages: list[Message] = [*not_in_files(journal)]
        unfiled = Counter[str](message["type"] for message in self._messages)
        self._filed = {topic: journal.latest(topic) - unfiled[topic] for topic in DURABLE_TOPICS}
        self._retention = Retention(directory, output.keep_days, output.keep_gb)
        self._span_ns: tuple[int, int] | None = None
        self._writer = ThreadPoolExecutor(1, "trigger files")
        self._writing: tuple[Future[None], int, list[Message]] | None = None

    @property
    def resume_ns(self) -> int | None:
        return self._checkpoint.get("time_ns")

    @property
    def last_psd(self) -> tuple[Psd | None, int]:
        """And the factor epoch to go on with."""
        if not self._psd:
            return None, 0
        return Psd(self._psd["frequencies"], self._psd["values"], "the last PSD"), self._psd["factor_epoch"]

    def begin(self, time_ns: int) -> None:
        """Make the first checkpoint, unless there is one."""
        if not self._checkpoint:
            self._advance(time_ns)

    def add(self, message: Message, may_checkpoint: bool) -> None:
        """The checkpoint must stay behind any event that is not yet in the journal."""
        self._messages.append(message)
        if message["type"] == "psd" and (not self._psd or message["factor_epoch"] != self._psd["factor_epoch"]):
            self._psd = message
            self._remember("psd", message)
        if message["type"] == "status":
            self.begin(message["start_ns"])
            start, stop = self._span_ns = (self._span_ns or [message["start_ns"]])[0], message["stop_ns"]
            due = start // self._roll_ns != stop // self._roll_ns
            if self._writing and (due or self._writing[0].done()):
                self._collect(may_checkpoint)
            if due:
                self._roll()

    def close(self, may_checkpoint: bool) -> None:
        self._collect(may_checkpoint)
        self._roll()
        self._collect(may_checkpoint)
        self._writer.shutdown()

    def _roll(self) -> None:
        if self._span_ns:
            self._writing = (
                self._writer.submit(self._write, self._messages, *self._span_ns),
                self._span_ns[1],
                [one for one in self._messages if one["type"] in DURABLE_TOPICS],
            )
            self._messages, self._span_ns = [self._psd] if self._psd else [], None

    def _collect(self, may_checkpoint: bool) -> None:
        if not self._writing:
            return
        (job, stop_ns, found), self._writing = self._writing, None
        try:
            job.result()
            self.alarm = self._retention.alarm
            for message in found:
                self._filed[message["type"]] += 1
        except Exception as error:  # No failure to export may stop the search.
            self._raise_alarm(f"triggers were not saved: {error}")
            self._messages[:0] = found  # They go into the next file.
        if may_checkpoint:
            self._advance(stop_ns)

    def _advance(self, time_ns: int) -> None:
        self._checkpoint = {
            "ifo": self._ifo,
            "time_ns": time_ns,
            "bank": self._factors.fingerprint,
            "filed": self._filed,
        }
        self._remember("checkpoint", self._checkpoint)

    def _remember(self, key: str, fields: Mapping[str, object]) -> None:
        try:
            self._journal.remember({key: wire.encode(fields)})
        except JournalError as error:
            self._raise_alarm(f"the checkpoint was not saved: {error}")

    def _raise_alarm(self, message: str) -> None:
        if self.alarm is None:
            log.error("%s", message)
        self.alarm = message

    def _write(self, messages: list[Message], start_ns: int, stop_ns: int) -> None:
        # Built in memory, as the HDF5 library does not recover cleanly from a full disk.
        image = io.BytesIO()
        with trigger_writer(image, self._factors) as writer:
            for message in messages:
                writer.add(message)
        size = image.getbuffer().nbytes
        self._retention.apply(stop_ns // NS_PER_SECOND, size)
        if shutil.disk_usage(self._directory).free < size + JOURNAL_RESERVE:
            raise InputError(f"{self._directory}: the disk is nearly full")
        start, stop = start_ns // NS_PER_SECOND, -(-stop_ns // NS_PER_SECOND)
        folder = self._directory / "triggers" / str(start // 100_000)
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_path(path := folder / f"{self._ifo}-RPSTREAM-{start}-{stop - start}.h5") as partial:
            partial.write_bytes(image.getbuffer())
        self._retention.add(path)
