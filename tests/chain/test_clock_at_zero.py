"""GPS second 0 is a time like any other."""

import signal
import subprocess

import numpy as np
import pytest
from support import CURVE, RPSTREAM, START, json_lines, noise, rpstream, search

from rpstream import Subscriber
from rpstream.injections.signals import Chirp
from rpstream.io.strain.injected import Injected
from rpstream.messages import merger_ns


class Moved:
    """The same samples, with START at another second."""

    def __init__(self, archive, second):
        self.ifo, self.sample_rate, self._archive = archive.ifo, archive.sample_rate, archive
        self._shift = (second - START) * archive.sample_rate
        self.segments = [(first + self._shift, last + self._shift) for first, last in archive.segments]

    def read(self, start, stop):
        return self._archive.read(start - self._shift, stop - self._shift)


@pytest.mark.parametrize("stride", [0.25, 1.0, 8.0])
def test_a_replay_from_zero_equals_one_from_a_later_time(heavy, stride):
    strain = Injected(
        noise(40), [Chirp(START * 10**9 + n * 10**9, 35, 35, snr, CURVE, 25) for n, snr in [(3, 600), (20, 20)]]
    )
    early, late = (search(heavy, Moved(strain, second), stride=stride) for second in (0, START))
    assert [one["type"] for one in early.messages] == [one["type"] for one in late.messages]
    np.testing.assert_equal(early.triggers, late.triggers | {"time_ns": late.triggers["time_ns"] - START * 10**9})
    assert {3, 20} <= {round(merger_ns(event) / 1e9) for event in early.events}


def test_an_early_injection_is_a_candidate_and_is_reported(heavy_file, tmp_path):
    strain = ["--simulate", 24, "--start", 0, "--ifo", "H1", "--ifo", "L1", "--inject", "5,35,35,20"]
    outputs = ["-o", tmp_path / "t.h5", "--coincs", tmp_path / "coincs", "--json"]
    printed = rpstream("replay", *strain, "--factors", heavy_file, *outputs).stdout
    (injection,) = json_lines(printed, "injection")
    assert injection["found"] and injection["optimal_snr"] == pytest.approx(20 * 2**0.5, rel=0.1)
    assert len(list((tmp_path / "coincs").iterdir())) == len(json_lines(printed, "candidate")) == 1
    rpstream("report", tmp_path / "t.h5", "-o", tmp_path / "report.html")


def test_a_daemon_starts_and_resumes_at_zero(heavy_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("z")
    source = ["--frames", "frames", "--channel", "H1:GDS-CALIB_STRAIN", "--psd", "aLIGOZeroDetHighPower"]
    command = [
        *RPSTREAM,
        "run",
        *source,
        "--factors",
        heavy_file,
        "--publish",
        "ipc://s",
        "--wait-for-subscribers",
        "1",
    ]
    messages = []
    for end in (1, 12):  # The first run ends before any merger time has been reported on.
        strain = ["--simulate", 12, "--start", 0, "--end", end, "--inject", "5,35,35,20"]
        rpstream("play", *strain, "--frames", "frames", "--speed", 100, cwd=folder)
        with (
            Subscriber(f"ipc://{folder}/s", ["event", "status"]) as subscriber,
            subprocess.Popen(command, cwd=folder) as process,
        ):
            try:
                while (message := subscriber.receive(120)).get("stop_ns", 0) < (end - 0.5) * 1e9:
                    messages.append(message)
            finally:
                process.send_signal(signal.SIGTERM)
    assert [round(merger_ns(one) / 1e9) for one in messages if one["type"] == "event"] == [5]
    assert not any(reason == "not running" for one in messages for *_, reason in one.get("gaps", []))
