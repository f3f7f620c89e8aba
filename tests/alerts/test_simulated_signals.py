"""The commands that add simulated signals say so, in a way that reaches the alerts."""

import subprocess

from support import RPSTREAM, START, rpstream

from rpstream import Subscriber
from rpstream.io.frames.gwf import read_frame_file


def test_a_replay_marks_the_candidates_that_it_publishes(heavy_file, tmp_path):
    endpoint = f"ipc://{tmp_path}/socket"
    strain = [
        "--simulate",
        "8",
        "--ifo",
        "H1",
        "--ifo",
        "L1",
        "--inject",
        "5,36,29,20",
        "--psd",
        "aLIGOZeroDetHighPower",
    ]
    command = [*RPSTREAM, "replay", *strain, "--factors", heavy_file, "--publish", endpoint]
    with Subscriber(endpoint, ["candidate"]) as subscriber, subprocess.Popen([*command, "--wait-for-subscribers=1"]):
        assert [candidate["origin"] for candidate in subscriber] == ["injection"]


def test_a_played_signal_shows_as_a_hardware_injection(tmp_path):
    rpstream("play", "--simulate", 16, "--inject", "12.5,36,29,20", "--frames", tmp_path, "--speed", 1000)
    channel, no_injection = "H1:GDS-CALIB_STATE_VECTOR", 0b1_1110_0000
    for second, is_injected in (0, False), (12, True), (15, False):
        (path,) = tmp_path.glob(f"*-{START + second}-1.gwf")
        state = read_frame_file(path, [channel])[channel].samples
        assert set(state & no_injection != no_injection) == {is_injected}
