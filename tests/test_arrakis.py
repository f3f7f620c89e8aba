"""The Arrakis source, against scripted blocks and against the mock server on loopback."""

import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from importlib.util import find_spec
from itertools import pairwise
from threading import Event

import numpy as np
import pytest

from rpstream.elements.buffers import Gap, Strain, Veto
from rpstream.elements.sources import arrakis as arrakis_source
from rpstream.elements.sources.arrakis import ArrakisSource
from rpstream.errors import InputError
from rpstream.io.frames import arrakis as arrakis_feed
from rpstream.io.frames.quality import BitRule, IdqRule

pytestmark = pytest.mark.skipif(not find_spec("arrakis"), reason="the arrakis extra is not installed")

NOW = 1_400_000_000
CHANNELS = """
[common]
publisher = "mock"
stride = 250_000_000
max_latency = 2_000_000_000

["H1:TEST-STRAIN"]
sample_rate = 4096
data_type = "float64"

["H1:TEST-STATE"]
sample_rate = 16
data_type = "int32"
func = "3"

["H1:TEST-FAP"]
sample_rate = 128
data_type = "float32"
func = "0"

["H1:TEST-OK"]
sample_rate = 128
data_type = "float32"
func = "1"
"""


def source(url="grpc://127.0.0.1:1", **fields):
    rules = {
        "state": BitRule("H1:TEST-STATE", required=3),
        "vetoes": {"quality": BitRule("H1:TEST-STATE", forbidden=4)},
    }
    return ArrakisSource(url, "H1:TEST-STRAIN", **rules | {"timeout": 5, "look_back": 2, "flush": 1} | fields)


def data_of(source, finishing):
    with closing(source.buffers(finishing)) as buffers:
        yield from (buffer for buffer in buffers if isinstance(buffer, Gap | Strain | Veto))


def stop_of(buffer):
    return buffer.start + len(buffer.samples) * 2048 // buffer.rate if isinstance(buffer, Strain) else buffer.stop


def block(second, state=3, masked=slice(0), rate=4096):
    strain = np.ma.array(np.arange(rate, dtype=float))
    strain[masked] = np.ma.masked
    channels = {"H1:TEST-STRAIN": strain, "H1:TEST-STATE": np.full(16, state)}
    return arrakis_feed.Block((NOW + second) * 10**9, (NOW + second + 1) * 10**9, channels, time.time())


def test_every_fault_becomes_a_gap(monkeypatch):
    def blocks(url, channel, vectors, start):
        if start is not None:
            raise OSError("no past data")
        yield from [block(-1), block(0), block(0), block(2, masked=slice(2049)), block(3, 1), block(4, 7)]
        yield from [block(5, rate=1000), block(6)]

    monkeypatch.setattr(arrakis_source, "gps_now", lambda: NOW)
    monkeypatch.setattr(arrakis_feed, "stream_blocks", blocks)
    finishing, seen = Event(), []
    for buffer in data_of(source(), finishing):
        seen.append(buffer)
        if stop_of(buffer) == (NOW + 7) * 2048:
            finishing.set()
    assert [(one.start - NOW * 2048, getattr(one, "reason", type(one))) for one in seen] == [
        (-2048, Strain),
        (0, Strain),
        (2048, "missing block"),
        (4096, "masked data"),
        (5122, Strain),
        (6144, "not observing"),
        (8192, Veto),
        (8192, Strain),
        (10240, "malformed block"),
        (12288, Strain),
    ]
    assert (seen[0].backlog, seen[1].backlog, seen[4].samples[0], seen[4].frames_ignored) == (True, False, 2052, 1)


IDQ = {"idq": IdqRule((("H1:TEST-FAP", "H1:TEST-OK"),))}


@pytest.mark.parametrize("idq_seconds", [0, 3])
def test_an_idq_that_hangs_does_not_delay_the_strain(monkeypatch, logged, idq_seconds):
    def blocks(url, channel, vectors, start):
        """Like the client, it gives no block until all the channels asked for have one."""
        has_idq = "H1:TEST-FAP" in vectors
        if not has_idq:
            idq_has_hung.wait()
        for second in range(idq_seconds if has_idq else 20):
            idq = {"H1:TEST-FAP": np.full(128, float(second != 1)), "H1:TEST-OK": np.ones(128)}
            yield block(second)._replace(channels=idq) if has_idq else block(second)
        idq_has_hung.set()
        finishing.wait()

    idq_has_hung, finishing, seen = Event(), Event(), []
    monkeypatch.setattr(arrakis_source, "gps_now", lambda: NOW)
    monkeypatch.setattr(arrakis_feed, "stream_blocks", blocks)
    for buffer in data_of(source(vetoes=IDQ, timeout=600), finishing):
        seen.append(buffer)
        if stop_of(buffer) == (NOW + 20) * 2048:
            finishing.set()
    assert [one.start // 2048 - NOW for one in seen if not isinstance(one, Veto)] == list(range(20))
    assert [(one.start // 2048 - NOW, one.flag) for one in seen if isinstance(one, Veto)] == [(1, "idq")][:idq_seconds]
    assert logged.text.count("iDQ is missing or later") == 1


def test_a_block_with_a_wrong_length_or_date_costs_no_more_than_itself(monkeypatch):
    def blocks(url, channel, vectors, start):
        yield from [block(0), block(1)._replace(stop_ns=(NOW + 3000) * 10**9), block(10**6), block(2)]
        finishing.wait()

    finishing, seen = Event(), []
    monkeypatch.setattr(arrakis_source, "gps_now", lambda: NOW)
    monkeypatch.setattr(arrakis_feed, "stream_blocks", blocks)
    for buffer in data_of(source(), finishing):
        seen.append((buffer.start // 2048 - NOW, type(buffer)))
        if stop_of(buffer) >= (NOW + 3) * 2048:
            finishing.set()
    assert seen == [(0, Strain), (1, Gap), (2, Strain)]


def test_without_the_package_the_error_names_the_extra(monkeypatch):
    monkeypatch.setattr(arrakis_source, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"\[arrakis\]"):
        source()


@pytest.fixture
def offline(tmp_path, monkeypatch):
    """Arrakis downloads leap seconds on import unless it finds a current table, and looks for the user's token."""
    (tmp_path / "gpstime").mkdir()
    leaps = "".join(f"Leap {year} Dec 31 23:59:60 + S\n" for year in range(1999, 2017))  # Only their count matters.
    (tmp_path / "gpstime" / "leapseconds").write_text(f"{leaps}#expires {2**33}\n")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("arrakis.client.resolve_token", lambda *_: None)


@contextmanager
def mock_server(folder, port):
    (folder / "channels.toml").write_text(CHANNELS)
    command = ["-m", "arrakis_server", "--url", f"grpc://127.0.0.1:{port}", "mock", folder / "channels.toml"]
    with subprocess.Popen([sys.executable, *command]) as server:
        try:
            while server.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            assert server.poll() is None
            yield
        finally:
            server.kill()


def test_it_resumes_and_outlives_its_server(offline, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    seen, flags = [], set()

    def read_until(condition):
        while not (seen and condition(seen[-1])):
            buffer = next(buffers)
            flags.add(buffer.flag) if isinstance(buffer, Veto) else seen.append(buffer)

    resume = arrakis_source.gps_now() - 3
    absent = {"injection": BitRule("H1:TEST-ABSENT", required=1, optional=True)}
    with closing(data_of(source(f"grpc://127.0.0.1:{port}", resume=resume, vetoes=absent | IDQ), Event())) as buffers:
        with mock_server(tmp_path, port):
            read_until(lambda last: isinstance(last, Strain) and not last.backlog and flags)
        searched_from = next(one.start for one in seen if not one.backlog)
        assert (seen[0].start, searched_from, flags) == ((resume - 2) * 2048, resume * 2048, {"idq"})
        assert all(isinstance(one, Strain) and one.rate == 4096 for one in seen)
        read_until(lambda last: isinstance(last, Gap) and last.reason == "late block")
        with mock_server(tmp_path, port):
            read_until(lambda last: isinstance(last, Strain))
    assert all(stop_of(one) == following.start for one, following in pairwise(seen))


@pytest.mark.parametrize(("fault", "reason"), [("silent", "missing block"), ("far behind", "fell behind")])
def test_a_stream_from_a_start_is_left_for_the_present(monkeypatch, fault, reason):
    def blocks(url, channel, vectors, start):
        if start is None:
            yield block(500)
        else:
            yield block(0)
            clock[0] += 500 * (fault == "far behind")
            yield block(1)
        finishing.wait()

    clock, finishing, seen = [NOW], Event(), []
    monkeypatch.setattr(arrakis_source, "gps_now", lambda: clock[0])
    monkeypatch.setattr(arrakis_feed, "stream_blocks", blocks)
    for buffer in data_of(source(timeout=0.2 if fault == "silent" else 600), finishing):
        seen.append(buffer)
        if stop_of(buffer) == (NOW + 501) * 2048:
            finishing.set()
    assert (seen[-2].reason, seen[-2].stop) == (reason, (NOW + 500) * 2048)
