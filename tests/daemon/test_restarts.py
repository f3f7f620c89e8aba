"""Stopping, crashing and running out of disk."""

import resource
import shutil
import subprocess
from collections import namedtuple
from contextlib import ExitStack

import h5py
import numpy as np
from live import Live
from support import CURVE, at, noise, rpstream, search
from testbed import crashes

from rpstream import Subscriber
from rpstream.injections.signals import Chirp
from rpstream.io.results.trigger_file import read_messages
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.directory import open_journal
from rpstream.pipeline.records import Records
from rpstream.pipeline.settings import Output


def test_a_restart_after_sigterm_goes_on_with_the_last_psd_and_misses_nothing(heavy, heavy_file, tmp_path):
    strain = Injected(noise(48), [Chirp(at(time), 35, 35, 20, CURVE, 25) for time in (10.5, 19.6, 23, 40)])
    with Live(tmp_path, heavy_file, strain, "output.roll = 8\nsource.timeout = 600") as live:
        live.write(0, 20)
        live.until_second(20)
        second = rpstream(*live.command[3:], check=False)
        assert (second.returncode, "another rpstream is using this directory" in second.stderr) == (1, True)
        assert live.stop() == 0
        live.write(20, 44)
        del live.command[-2:]  # No --psd, so only the checkpoint can give one before 32 s are in.
        live.start().until_second(44)
        with Subscriber(live.endpoint) as late:
            caught_up = [late.receive(60) for _ in range(4)]
        assert live.stop() == 0
    assert live.event_times == [10.5, 19.6, 23, 40]
    assert [event["sequence"] for event in live.of("event")] == [1, 2, 3, 4]
    assert len({event["run_id"] for event in live.of("event")}) == 2
    np.testing.assert_equal(caught_up, [event | {"caught_up": True} for event in live.of("event")])
    assert live.gaps() == [(0, 2, "settling after a gap")]

    files = sorted(live.records.glob("triggers/*/*.h5"))
    assert len(files) >= 6
    spans = [(m["start_ns"], m["stop_ns"]) for path in files for m in read_messages(path) if m["type"] == "status"]
    assert [at(0), *(stop for _, stop in spans)] == [*(start for start, _ in spans), at(44)]
    saved = np.concatenate([h5py.File(path)["H1/time_ns"][()] for path in files])
    replayed = search(heavy, strain, CURVE).triggers["time_ns"]
    assert len(np.unique(saved[saved > at(21)] // 10**6)) > 100
    assert (
        abs(np.sum((saved > at(21)) & (saved < at(43))) / np.sum((replayed > at(21)) & (replayed < at(43))) - 1) < 0.02
    )


def test_kill_9_at_random_moments_repeats_and_loses_no_event(heavy_file, tmp_path):
    outcome = crashes.run(tmp_path, heavy_file, kills=4, seed=1)
    assert outcome.problems == []
    assert outcome.events >= 8


def test_an_event_that_cannot_be_journalled_waits_until_it_can(heavy_file, tmp_path):
    strain = Injected(noise(30), [Chirp(at(time), 35, 35, 20, CURVE, 25) for time in (5, 10, 12, 20)])
    with Live(tmp_path, heavy_file, strain, "output.roll = 4\nsource.timeout = 600") as live:
        live.process.kill()
        live.process.wait()
        live.process = subprocess.Popen(live.command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        live.write(0, 8)
        live.until_second(8)
        _, most = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (1, most))
        live.write(8, 18)
        status = live.until_second(18)
        assert live.event_times == [5]
        assert [alarm.split(":")[0] for alarm in status["alarms"] if "behind" not in alarm] == [
            "events are held back",
            "triggers were not saved",
            "recent strides are not kept",
        ]
        resource.prlimit(live.process.pid, resource.RLIMIT_FSIZE, (most, most))
        live.write(18, 28)
        live.until_second(28)
        assert live.stop() == 0
    assert live.event_times == [5, 10, 12, 20]
    assert crashes.check_records(live.records, live.of("event")) == []


def test_trigger_files_leave_room_for_the_journal(heavy, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(2**20))
    with ExitStack() as stack:
        _, records = open_journal(tmp_path, stack, lambda one: Records(tmp_path, one, heavy, "H1", Output(roll=4)))
        for message in search(heavy, noise(8), CURVE).messages:
            records.add(message, may_checkpoint=True)
        records.close(may_checkpoint=True)
    assert "the disk is nearly full" in records.alarm
    assert not list(tmp_path.glob("triggers/*/*"))
    assert records.resume_ns == at(8)


def test_time_that_a_restart_cannot_make_up_is_a_declared_gap(heavy_file, tmp_path):
    strain = Injected(noise(400), [Chirp(at(360), 35, 35, 20, CURVE, 25)])
    with Live(tmp_path, heavy_file, strain, "source = { timeout = 600, max_lag = 20 }") as live:
        live.write(0, 8)
        live.until_second(8)
        assert live.stop() == 0
        live.write(340, 400)
        live.start().until_second(400)
    assert live.event_times == [360]
    assert live.gaps()[1:] == [(8, 340, "not running"), (340, 342, "settling after a gap")]
