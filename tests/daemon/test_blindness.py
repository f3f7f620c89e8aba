"""A daemon that cannot search says so, and goes on when it can."""

import json
import re
import shutil
import time

import numpy as np
from live import Live
from support import CURVE, START, at, noise, rpstream
from testbed.harness import CHANNEL

from rpstream.injections.signals import Chirp
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.player import write_frame

WATCHED = 'source = { timeout = 600, patience = 0.2 }\noutput = { metrics = "127.0.0.1:0", late = 600 }'


def with_mergers(seconds, times, rate=2048):
    return Injected(noise(seconds, rate=rate), [Chirp(at(time), 35, 35, 20, CURVE, 25) for time in times])


def test_noise_that_comes_back_louder_is_blind_and_then_followed(heavy_file, tmp_path):
    def write_louder(first, last):
        for second in range(first, last):
            write_frame(live.frames, "H1", START + second, 100 * live.samples(second))
        live.until_second(last)

    with Live(tmp_path, heavy_file, with_mergers(100, [85.5]), WATCHED) as live:
        live.write(0, 20)
        live.until_second(20)
        assert live.get("/health")[0] == 200
        write_louder(22, 36)
        health = json.loads(live.get("/health")[1])
        assert health["health"] == "blind" and re.search(
            "cannot be searched: (gated|noise level)", health["reasons"][0]
        )
        write_louder(36, 90)  # Faster than new factors can be fitted.
        assert live.get("/health")[0] == 200
    assert live.event_times == [85.5]


def test_one_frame_from_the_future_does_not_move_the_clock_but_a_real_jump_does(heavy_file, tmp_path):
    with Live(tmp_path, heavy_file, with_mergers(4000, [14.5, 3610.5]), WATCHED) as live:
        live.write(0, 8)
        live.until_second(8)
        live.write(1800, 1801)
        time.sleep(1)
        live.write(8, 20)
        assert live.until_second(20)["stop_ns"] <= at(20)
        assert live.stop() == 0
        live.start().write(20, 24)
        assert live.until_second(24)["stop_ns"] <= at(24)
        live.write(3600, 3616)
        live.until_second(3616)
    assert live.event_times == [14.5, 3610.5]


def test_frames_that_keep_being_ignored_raise_an_alarm_and_a_rewind_mends_it(heavy_file, tmp_path):
    with Live(tmp_path, heavy_file, with_mergers(2000, [16.5]), WATCHED) as live:
        ahead = live.write(1800, 1806)
        live.until_second(1806)
        live.write(0, 20)
        live.until(lambda one: any("frames keep being ignored" in alarm for alarm in one.get("alarms", ())))
        assert re.search(r"^rpstream_frames_ignored_total [1-9]", live.get("/metrics")[1], re.MULTILINE)
        assert "another rpstream" in rpstream("rewind", live.records, "--to", START, check=False).stderr
        assert live.stop() == 0
        for path in ahead:
            path.unlink()
        assert f"from GPS {START + 1806} to {START}" in rpstream("rewind", live.records, "--to", START).stdout
        live.start().until(lambda one: one["type"] == "event")
    assert live.event_times == [16.5]


def test_a_new_sample_rate_and_dated_subfolders_are_followed(heavy_file, tmp_path):
    with Live(tmp_path, heavy_file, with_mergers(40, [6.5]), WATCHED) as live:
        live.write(0, 10)
        live.until_second(10)
        live.strain, live.frames = with_mergers(40, [24.5], 4096), live.frames / "2024" / "05"
        live.frames.mkdir(parents=True)
        for second in range(10, 30, 2):
            live.write(second, second + 2)
            live.until_second(second + 2)
            time.sleep(0.1)
    assert live.event_times == [6.5, 24.5]
    assert all(last <= 20 for _, last, _ in live.gaps())


def test_a_replay_that_searched_nothing_says_why_and_fails(heavy_file, tmp_path):
    path = tmp_path / f"H-H1_test-{START}-16.gwf"
    write_frame_file(path, {CHANNEL: Series(at(0), 2048, np.zeros(16 * 2048))})
    result = rpstream("replay", path, "--factors", heavy_file, "--psd", "aLIGOZeroDetHighPower", check=False)
    assert result.returncode == 1 and "no H1 strain was searched: 16 s constant" in result.stderr


def test_a_misnamed_copy_of_a_frame_costs_nothing_when_its_time_comes(heavy_file, tmp_path):
    with Live(tmp_path, heavy_file, with_mergers(60, [40.5]), WATCHED) as live:
        (first, *_) = live.write(0, 8)
        live.until_second(8)
        shutil.copy(first, live.frames / f"H-H1_llhoft-{START + 40}-1.gwf")
        time.sleep(0.5)
        for second in range(8, 48, 4):
            live.write(second, second + 4)
            live.until_second(second + 4)
    assert live.event_times == [40.5] and len(live.gaps()) == 1
