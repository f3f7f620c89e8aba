"""Faults of live frames, against a running daemon."""

import json
import os
import shutil
import signal
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from live import Live
from support import CURVE, START, at, noise, rpstream
from testbed.harness import CHANNEL

from rpstream.injections.signals import Chirp
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.frames.quality import BitRule
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.player import write_frame

SETTLING = "settling after a gap"


def with_mergers(seconds, times, rate=2048):
    return Injected(noise(seconds, rate=rate), [Chirp(at(time), 35, 35, 20, CURVE, 25) for time in times])


def write(live, second, channels, duration=1):
    series = {name: Series(at(second), len(samples) / duration, samples) for name, samples in channels.items()}
    write_frame_file(path := live.frames / f"H-H1_llhoft-{START + second}-{duration}.gwf", series)
    return path


def test_a_merger_is_found_after_every_kind_of_fault(heavy_file, tmp_path):
    def state(*values):
        return {"H1:GDS-CALIB_STATE_VECTOR": np.array(values, np.uint32)}

    def half_written(second):
        path = write_frame(tmp_path, "H1", START + second, live.samples(second))
        os.truncate(path, path.stat().st_size // 2)
        path.rename(live.frames / path.name)

    def vanished(second):
        (live.frames / f"H-H1_llhoft-{START + second}-1.gwf").symlink_to(tmp_path / "gone")

    def misnamed(second):
        shutil.copy(live.frames / f"H-H1_llhoft-{START}-1.gwf", live.frames / f"H-H1_llhoft-{START + second}-1.gwf")

    faults = [
        ("missing frame", lambda second: None),
        ("unreadable frame", half_written),
        ("vanished frame", vanished),
        ("no strain channel", lambda second: write(live, second, state(3))),
        ("not observing", lambda second: write(live, second, {CHANNEL: live.samples(second)} | state(1))),
        ("not finite", lambda second: write(live, second, {CHANNEL: np.full(2048, np.nan)})),
        ("constant", lambda second: write(live, second, {CHANNEL: np.zeros(2048)})),
        ("malformed frame", lambda second: write(live, second, {CHANNEL: np.repeat(live.samples(second), 3)})),
        ("malformed frame", misnamed),
    ]
    seconds = [6 * (n + 1) for n in range(len(faults))]
    times = [second + 4.5 for second in seconds]
    with Live(tmp_path, heavy_file, with_mergers(80, times), "source = { patience = 0, timeout = 600 }") as live:
        assert live.until(lambda message: message["type"] == "status")["state"] == "waiting"
        live.write(0, 6)
        live.until_second(6)
        for second, (_, fault) in zip(seconds, faults, strict=True):
            fault(second)
            live.write(second + 1, second + 6)
            live.until_second(second + 6)
        assert live.stop() == 0
        assert f"watching {live.frames} for H1 frames named *.gwf" in live.log.read_text()
        assert "(present: H1:GDS-CALIB_STATE_VECTOR)" in live.log.read_text()
    assert live.event_times == times
    expected = [(0, 2, SETTLING)]
    for second, (reason, _) in zip(seconds, faults, strict=True):
        expected += [(second, second + 1, reason), (second + 1, second + 3, SETTLING)]
    assert live.gaps() == expected
    statuses = live.of("status")
    assert [status["stop_ns"] for status in statuses[-61:-1]] == [status["start_ns"] for status in statuses[-60:]]
    assert statuses[-1]["stop_ns"] == at(60)


def test_slow_repeated_reordered_long_and_misdated_frames_lose_nothing(heavy_file, tmp_path):
    settings = "source = { patience = 60, timeout = 60 }"
    with Live(tmp_path, heavy_file, with_mergers(40, [6.5, 11.5, 21.5]), settings) as live:
        paths = live.write(0, 6)
        live.until_second(6)
        # Written in place, slowly.
        whole = write(live, 99, {CHANNEL: live.samples(0)})
        whole.rename(live.frames / "H-H1_llhoft-2100000000-1.gwf")
        series = {CHANNEL: Series(at(6), 2048, live.samples(6))}
        write_frame_file(tmp_path / "whole.gwf", series)
        with (live.frames / f"H-H1_llhoft-{START + 6}-1.gwf").open("wb", buffering=0) as file:
            for piece in np.array_split(np.frombuffer((tmp_path / "whole.gwf").read_bytes(), np.uint8), 3):
                file.write(piece.tobytes())
                time.sleep(0.2)
        live.write(8, 14)
        time.sleep(0.2)
        live.write(7, 8)
        live.until_second(14)
        shutil.copy(paths[2], live.frames / f"H-H1_again-{START + 2}-1.gwf")
        # It overlaps what has been searched, and is stored as Virgo's strain is.
        write(live, 12, {CHANNEL: live.strain.read((START + 12) * 2048, (START + 24) * 2048).astype(np.float32)}, 12)
        status = live.until_second(24)
    assert live.event_times == [6.5, 11.5, 21.5]
    assert live.gaps() == [(0, 2, SETTLING)]
    assert status["frames_ignored"] >= 1


def test_silence_flushes_events_and_a_backlog_is_skipped(heavy_file, tmp_path):
    settings = "source = { timeout = 1, max_lag = 20, patience = 60 }\noutput.late = 1"
    with Live(tmp_path, heavy_file, with_mergers(80, [7.9, 13, 75]), settings) as live:
        live.write(0, 8)
        live.until(lambda message: message["type"] == "event")
        live.until(lambda message: message.get("state") == "waiting")
        live.write(8, 16)
        live.until_second(16)
        live.process.send_signal(signal.SIGSTOP)
        live.write(16, 70)
        time.sleep(1.1)
        live.process.send_signal(signal.SIGCONT)
        live.until_second(70)
        live.write(70, 78)
        live.until_second(78)
    assert live.event_times == [7.9, 13, 75]
    gaps = [gap for gap in live.gaps() if gap[2] != SETTLING]
    assert gaps[0] == (8, 9, "late frame")
    assert next(gap for gap in gaps if gap[2] == "fell behind")[1] == 69


def test_vetoed_triggers_are_flagged_and_kept(heavy_file, tmp_path):
    settings = """[source]
    state = { channel = "H1:STATE", required = 2, forbidden = 4 }
    quality = { channel = "H1:DQ", forbidden = 1 }
    injection = { channel = "H1:STATE", required = 64 }"""
    with Live(tmp_path, heavy_file, with_mergers(30, [4.5, 9.5, 14.5]), settings) as live:
        for second in range(24):
            state = np.full(16, 2 if second == 14 else 66, np.uint32)
            state[4:8] |= np.uint32(4 * (second == 17))
            vectors = {"H1:DQ": np.array([second == 9], np.int32)} | ({} if second == 22 else {"H1:STATE": state})
            write(live, second, {CHANNEL: live.samples(second), **vectors})
        live.until_second(24)
    assert [event["flags"] for event in live.of("event")] == [[], ["quality"], ["injection"]]
    assert [gap for gap in live.gaps() if gap[2] != SETTLING] == [
        (17.25, 17.5, "not observing"),
        (22, 23, "no state vector"),
    ]


@given(st.lists(st.integers(0, 7), min_size=1, max_size=64), st.integers(0, 7), st.integers(0, 7), st.integers(0, 12))
def test_a_vector_at_any_rate_rules_out_its_bad_samples(values, required, forbidden, doublings):
    values = np.resize(values, 2**doublings)
    bad = np.zeros(4096, bool)
    for span in BitRule("H1:X", required, forbidden).failures(0, 2048, values):
        bad[2 * span.start : 2 * span.stop] = True
    expected = np.repeat((values & required != required) | (values & forbidden != 0), 4096 // len(values))
    np.testing.assert_array_equal(bad, np.repeat(expected.reshape(-1, 4).any(axis=1), 4))


@pytest.mark.parametrize(
    ("name", "channel", "gaps"),
    [
        (
            "llhoft_full/H-H1_O2_llhoft-1216577976-4.gwf",
            "H1:GDS-CALIB_STRAIN_O2Replay",
            [(0, 2, SETTLING), (2, 4, "gated")],
        ),
        ("H-H1_llhoft-1214714160-4.gwf", "H1:GDS-CALIB_STRAIN", [(0, 4, "not observing")]),
        ("llhoft_pass/H-H1_O2_llhoft-1216577976-4.gwf", "H1:GDS-CALIB_STRAIN", [(0, 4, "no strain channel")]),
        ("llhoft_fail/L-L1_O2_llhoft-1216577976-4.gwf", "L1:GDS-CALIB_STRAIN", [(0, 4, "not observing")]),
    ],
)
def test_real_low_latency_frames_are_read_and_their_state_obeyed(data, heavy_file, tmp_path, name, channel, gaps):
    """O2's noise is far above the design curve at 25 Hz, so what can be read is gated."""
    start = int(name.split("-")[-2])
    with Live(tmp_path, heavy_file, channel=channel) as live:
        shutil.copy(data / "frames" / name, live.frames)
        live.until_second(4, start)
        assert live.stop() == 0
    assert live.gaps(start) == gaps


def test_gw150914_played_as_frames_reaches_a_subscriber_and_the_metrics(data, heavy_file, tmp_path):
    settings = 'refresher.warm_up = 12\nsource.timeout = 600\n[output]\nmetrics = "127.0.0.1:0"\nlate = 4'
    with Live(tmp_path, heavy_file, settings=settings, psd=None) as live:
        live.until(lambda message: message["type"] == "status")
        get = live.get
        assert (get("/health")[0], json.loads(get("/health")[1])["health"]) == (503, "blind")
        rpstream("play", data / "strain" / "H-H1_LOSC_4_V2-1126259446-32.hdf5", "--frames", live.frames, "--speed", 16)
        live.until_second(32, 1126259446)
        assert json.loads(get("/health")[1])["state"] == "searching"
        metrics = dict(line.rsplit(" ", 1) for line in get("/metrics")[1].splitlines() if not line.startswith("#"))
        assert get("/other")[0] == 404
        live.until(lambda message: message.get("state") == "waiting")
        live.until(lambda message: message.get("state") == "waiting")
        assert json.loads(get("/health")[1])["health"] == "blind"
    best = max(live.of("event"), key=lambda event: event["snr"])
    assert best["end_time"] + best["end_time_ns"] / 1e9 == pytest.approx(1126259462.426, abs=0.01)
    assert best["snr"] > 17
    assert [gap[2] for gap in live.gaps(1126259446)] == [SETTLING, "no PSD yet"]
    assert float(metrics["rpstream_events_total"]) == len(live.of("event"))
    assert float(metrics["rpstream_searched_seconds_total"]) > 15


def test_the_lag_alarm_sounds_for_old_frames(heavy_file, tmp_path):
    live = Live(tmp_path, heavy_file, noise(8), "output.late = 0.5")
    live.write(0, 6)
    time.sleep(0.6)
    with live:
        status = live.until_second(6)
    assert status["lag"] > 0.5
    assert status["alarms"] == ["the search is over 0.5 s behind"]


def test_a_heartbeat_between_strides_does_not_clear_the_lag_alarm(heavy_file, tmp_path):
    live = Live(tmp_path, heavy_file, noise(8), "output.late = 4")
    live.write(0, 6)
    time.sleep(4.1)
    with live:
        live.until_second(6)
        beat = live.until(lambda message: message["type"] == "status" and message["lag"] is None)
        idle = live.until(lambda message: message.get("state") == "waiting")
    assert (beat["alarms"], idle["alarms"]) == (["the search is over 4 s behind"], [])
