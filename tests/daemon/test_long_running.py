"""What a daemon needs in order to be left alone: its files, its log and its supervisor."""

import json
import re
import socket
from contextlib import ExitStack

import h5py
import numpy as np
import pytest
from live import Live
from support import CURVE, START, at, event_time, factors_of, noise, random_bank, rpstream, search

from rpstream.injections.signals import Chirp
from rpstream.io.banks.factor_file import write_factors
from rpstream.io.results.trigger_file import read_messages
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.directory import open_journal
from rpstream.pipeline.records import Records
from rpstream.pipeline.settings import Output
from rpstream.report.summary import Summary

STRAIN = Injected(noise(120), [Chirp(at(time), 35, 35, 20, CURVE, 25) for time in (6.5, 30.5)])


def filed_events(folder):
    messages = (one for path in sorted(folder.glob("*/*/*.h5")) for one in read_messages(path))
    return sorted(round(event_time(one), 1) for one in messages if one["type"] == "event")


def test_an_event_reaches_the_files_and_the_report_though_the_daemon_was_killed(heavy_file, tmp_path):
    with Live(tmp_path, heavy_file, STRAIN, "source.timeout = 600\noutput.roll = 64") as live:
        frames = live.write(0, 10)
        live.until_second(10)
        live.process.kill()
        live.process.wait()
        assert Summary([live.records]).events.count == 1
        for path in frames:
            path.unlink()
        live.write(26, 34)
        live.start().until_second(34)
        assert live.stop() == 0
    assert filed_events(live.records) == [6.5, 30.5] and Summary([live.records]).events.count == 2


@pytest.mark.parametrize("limit", [{"keep_days": 20 / 86400}, {"keep_gb": 8e-3}, {}])
def test_old_files_go_and_events_stay_with_the_data_around_them(heavy, tmp_path, limit):
    (tmp_path / "keep.txt").write_text(f"# by hand\n{START + 60}\n")
    messages = search(heavy, STRAIN, CURVE).messages
    with ExitStack() as stack:
        _, records = open_journal(
            tmp_path, stack, lambda one: Records(tmp_path, one, heavy, "H1", Output(roll=8, **limit))
        )
        for message in messages:
            records.add(message, may_checkpoint=True)
        records.close(may_checkpoint=True)
    files = list(tmp_path.glob("triggers/*/*.h5"))
    assert records.alarm is None and filed_events(tmp_path) == [6.5, 30.5]
    assert 1 <= len(files) <= 4 if limit else len(files) == 15
    assert sum(path.stat().st_size for path in files) <= 1e9 * limit.get("keep_gb", 1)
    times = np.concatenate([h5py.File(path)["H1/time_ns"][()] for path in tmp_path.glob("*/*/*.h5")])
    published = np.concatenate([one["time_ns"] for one in messages if one["type"] == "triggers"])
    for first, last, kept in (23, 38, True), (53, 67, True), (40, 51, not limit):
        within = [np.sum((one > at(first)) & (one < at(last))) for one in (times, published)]
        assert within[1] > 0 and within[0] == within[1] * kept


def test_the_log_has_time_level_and_detector_and_notes_a_changed_bank(heavy_file, tmp_path):
    other = factors_of(random_bank(4, (30, 40), (25, 30)))
    write_factors(tmp_path / "other.h5", other.bank, other.psd, other.recipe, other.groups)
    with Live(tmp_path, heavy_file, STRAIN, "source.timeout = 600") as live:
        live.write(0, 4)
        live.until_second(4)
        assert live.stop() == 0
        assert re.search(r"^\d{4}-\d\d-\d\dT[\d:.]+Z INFO H1: watching", live.log.read_text(), re.MULTILINE)
        live.start("--factors", tmp_path / "other.h5", "--log-json", "--json").until(
            lambda one: one["type"] == "status"
        )
        assert live.stop() == 0
    assert "only the last --factors is used" in live.log.read_text()
    lines = [json.loads(line) for line in live.log.read_text().splitlines() if line.startswith("{")]
    (line,) = (one for one in lines if "the bank has changed" in one.get("message", ""))
    assert (line["level"], line["ifo"], line["time"][-1]) == ("WARNING", "H1", "Z")


def test_a_damaged_journal_is_set_aside_and_systemd_is_fed(heavy_file, tmp_path, monkeypatch):
    (tmp_path / "records").mkdir()
    (tmp_path / "records" / "journal.sqlite").write_bytes(garbage := b"SQLite format 3\0" + b"x" * 9000)
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(120)
        with Live(tmp_path, heavy_file, STRAIN, "source.timeout = 600") as live:
            live.write(0, 10)
            status = live.until_second(10)
            assert {systemd.recv(100), systemd.recv(100)} == {b"READY=1\nWATCHDOG=1"}
    (aside,) = live.records.glob("damaged-*.sqlite")
    assert live.event_times == [6.5] and aside.read_bytes() == garbage
    assert f"a damaged journal was set aside: {aside}" in status["alarms"]


def test_a_second_daemon_does_not_take_over_an_ipc_path(heavy_file, tmp_path):
    with Live(tmp_path, heavy_file, STRAIN) as live:
        live.until(lambda one: one["type"] == "status")
        second = rpstream(*live.command[3:], "-o", tmp_path / "other", check=False, timeout=120)
    assert second.returncode == 1 and "Address already in use" in second.stderr
