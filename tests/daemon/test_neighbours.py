"""Nothing beside a search stops it or makes it lose data: readers, full disks and stalled pipes."""

import json
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from rpstream.cli import line_writer
from rpstream.cli.line_writer import LineWriter
from rpstream.errors import InputError
from rpstream.io.results.journal import Journal, JournalError
from rpstream.pipeline.directory import JOURNAL, open_journal
from rpstream.pipeline.http_server import MOST_CONNECTIONS
from rpstream.pipeline.live_sources import checked_ifo
from rpstream.pipeline.monitoring import Monitor
from rpstream.pipeline.network import coinc_folder
from rpstream.pipeline.network.coinc_folder import CoincFolder
from rpstream.pipeline.settings import Settings
from rpstream.stream import wire


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def open_query(folder, stack):
    reader = stack.enter_context(closing(sqlite3.connect(f"file:{folder / JOURNAL}?mode=ro", uri=True)))
    rows = reader.execute("SELECT key FROM state")
    rows.fetchone()
    return rows


def three_records(journal):
    journal.remember({"first": [b""], "second": [b""]})


def test_an_open_query_blocks_neither_a_write_nor_a_restart(tmp_path, stack):
    with ExitStack() as run:
        journal, _ = open_journal(tmp_path, run, three_records)
        rows = open_query(tmp_path, stack)
        journal.append("event", 1, [b"one"])
    journal, _ = open_journal(tmp_path, stack, three_records)
    journal.append("event", 2, [b"two"])
    rows.close()
    journal.append("event", 3, [b"three"])
    with closing(Journal(Path(shutil.copy(tmp_path / JOURNAL, tmp_path / "copy")))) as copy:
        assert copy.after("event", 0, 9) == [[b"one"], [b"two"], [b"three"]]


def test_an_earlier_releases_journal_is_shared_once_its_reader_has_gone(tmp_path, stack):
    with closing(Journal(tmp_path / JOURNAL)) as journal:
        three_records(journal)
    rows = open_query(tmp_path, stack)
    journal, _ = open_journal(tmp_path, stack, lambda _: None)
    with pytest.raises(JournalError, match="locked"):
        journal.append("event", 1, [b"one"])
    rows.close()
    journal.append("event", 1, [b"one"])
    rows = open_query(tmp_path, stack)
    journal.append("event", 2, [b"two"])
    assert journal.latest("event") == 2


def test_a_journal_is_read_in_a_directory_that_cannot_be_written(tmp_path, monkeypatch):
    with ExitStack() as run:
        open_journal(folder := tmp_path / "a b?c#", run, three_records)[0].append("event", 1, [b"one"])
    monkeypatch.setattr(os, "access", lambda *_: False)  # The tests may run as root.
    with closing(Journal(folder / JOURNAL)) as journal:
        assert journal.latest("event") == 1 and not list(folder.glob(f"{JOURNAL}-*"))


@pytest.mark.parametrize("restart", [False, True])
def test_a_coinc_file_that_the_disk_refused_is_written_later(tmp_path, monkeypatch, stack, restart):
    def write(path, candidate):
        if is_full:
            raise InputError(f"{path}: cannot write: No space left on device")
        path.touch()

    monkeypatch.setattr(coinc_folder, "write_coinc", write)
    journal = stack.enter_context(closing(Journal(None)))
    folder = CoincFolder(tmp_path, journal)
    for number in range(1, 8):
        is_full, candidate = number > 1, {"id": f"c{number}", "end_time": number, "end_time_ns": 0, "lead": 0}
        journal.append("candidate", number, wire.encode(candidate))
        folder.write(candidate)
    assert "No space left" in folder.alarm
    (tmp_path / "c1.xml").unlink()  # Its user has taken it away, and does not want it again.
    is_full, folder = False, CoincFolder(tmp_path, journal) if restart else folder
    folder.retry()
    folder.retry()
    assert sorted(path.stem for path in tmp_path.iterdir()) == [f"c{number}" for number in range(2, 8)]
    assert folder.alarm is None


def test_a_control_character_in_a_channel_is_refused():
    source = {"frames": "frames", "channel": "H1:STRAIN\x01"}
    with pytest.raises(InputError, match=r"STRAIN\\x01.*control character"):
        checked_ifo(Settings.model_validate({"source": source, "factors": "factors.h5"}))


def test_output_to_a_full_disk_is_dropped_and_counted(monkeypatch, logged):
    with Path("/dev/full").open("w") as full:
        monkeypatch.setattr(sys, "stdout", full)
        with closing(LineWriter()) as lines:
            for _ in range(3):
                lines.write("{}")
    assert "No space left" in logged.text and "3 lines of standard output were lost" in logged.text


def test_a_pipe_that_is_not_read_blocks_nothing_and_then_gets_whole_lines(monkeypatch, logged):
    monkeypatch.setattr(line_writer, "_MOST_WAITING", 2**18)
    reading, writing = os.pipe()
    with os.fdopen(reading) as reader, os.fdopen(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        with closing(LineWriter()) as lines:
            for number in range(200):
                lines.write(json.dumps([number, "x" * 10_000]))
            assert [json.loads(reader.readline())[0] for _ in range(26)] == list(range(26))
            monkeypatch.setattr(line_writer, "_PATIENCE", 0.01)
    assert "nothing reads it" in logged.text


def test_a_log_that_is_not_read_blocks_nothing():
    script = (
        "import logging; from rpstream import logs; logs.configure(logs.Style(sender='H1'))\n"
        "for _ in range(300): logging.getLogger('rpstream').error('x' * 5000)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        assert process.wait(60) == 0
        assert b"ERROR H1: xxx" in process.stderr.readline()


def test_idle_connections_neither_pile_up_nor_lock_out_a_health_check(stack, logged):
    logged.set_level("INFO", "rpstream")
    Monitor("H1", 10).serve("0", False, stack)
    port = int(logged.records[-1].message.rpartition(":")[2])
    idle = [stack.enter_context(socket.create_connection(("127.0.0.1", port), 5)) for _ in range(MOST_CONNECTIONS + 20)]
    assert [one.recv(1) for one in idle[:20]] == [b""] * 20
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}/metrics") as reply:
        assert b"rpstream_searching 0" in reply.read()
