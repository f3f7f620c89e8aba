"""Lanes on other hosts, which are network namespaces where this user may make them."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack

import numpy as np
import pytest
from live import Live
from support import CURVE, RPSTREAM, at, noise, search

from rpstream import Subscriber
from rpstream.noise.estimation import as_estimated
from rpstream.ranking.triggers import joined
from rpstream.stream.security import make_keys


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True, capture_output=True)


@pytest.fixture
def hosts():
    """Three hosts on a bridge of their own, with no route to anywhere else."""
    names = [f"rps{os.getpid()}-{role}" for role in ("head", "lane1", "lane2")]
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode:
        pytest.skip("network namespaces need iproute2 and root")
    try:
        ip("-n", names[0], "link", "add", "switch", "up", "type", "bridge")
        ip("-n", names[0], "address", "add", "192.0.2.1/24", "dev", "switch")
        for number in (1, 2):
            ip("netns", "add", names[number])
            ip("-n", names[0], "link", "add", f"port{number}", "type", "veth", "peer", "eth0", "netns", names[number])
            ip("-n", names[0], "link", "set", f"port{number}", "master", "switch", "up")
            ip("-n", names[number], "address", "add", f"192.0.2.{number + 1}/24", "dev", "eth0")
            ip("-n", names[number], "link", "set", "eth0", "up")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def start_lane(stack, prefix, *arguments):
    lane = stack.enter_context(subprocess.Popen([*prefix, *RPSTREAM, "lane", *map(str, arguments)]))
    stack.callback(lane.kill)
    return lane


def play_until_whole(live, second):
    """Returns the first second after the lanes are all back."""
    while second < 200:
        live.write(second, second + 1)
        second += 1
        if not live.until_second(second)["blind"]:
            return second
        time.sleep(0.2)
    raise AssertionError("the lane did not come back")


def assert_equal_to_one_host(live, heavy, seconds):
    """Stride by stride: all the triggers, or those of the lanes that were there."""
    local = search(heavy, noise(seconds), as_estimated(CURVE), refresher={"drift_threshold": 1.0})
    expected = {message["stop_ns"]: message for message in local.of("triggers")}
    statuses = {status["stop_ns"]: status for status in reversed(live.of("status"))}
    partial = []
    for message in live.of("triggers"):
        wanted = expected[message["stop_ns"]]
        kept = np.isin(wanted["time_ns"], message["time_ns"]) & np.isin(wanted["snr"], message["snr"])
        for name in ("time_ns", "template_id", "snr", "chisq", "coa_phase"):
            np.testing.assert_array_equal(message[name], wanted[name][kept])
        if statuses[message["stop_ns"]]["blind"]:
            partial.append({"kept": kept})
        else:
            assert kept.all()
    return joined(partial)["kept"].mean()


def test_lanes_on_other_hosts_match_one_host_and_survive_a_cut(heavy, heavy_file, hosts, tmp_path):
    make_keys(tmp_path / "keys", "lane")
    settings = f"""lanes = 2
    source.timeout = 600
    refresher.drift_threshold = 1.0
    output.keys = "{tmp_path}/keys/server"
    remote = {{ lanes = 2, listen = "tcp://192.0.2.1:6000", timeout = 4, wait = 100 }}"""
    live = Live(tmp_path, heavy_file, noise(200), settings)
    live.subscriber.close()
    live.subscriber = Subscriber(live.endpoint, ["status", "triggers"], keys=tmp_path / "keys" / "lane")
    live.command = ["ip", "netns", "exec", hosts[0], *live.command]
    with live, ExitStack() as stack:
        for number in (1, 2):
            prefix = ["ip", "netns", "exec", hosts[number]]
            start_lane(stack, prefix, "tcp://192.0.2.1:6000", "--number", number, "--keys", tmp_path / "keys" / "lane")
        live.write(0, 16)
        assert live.until_second(16)["blind"] == []

        ip("-n", hosts[0], "link", "set", "port2", "down")
        live.write(16, 48)
        status = live.until_second(48)
        (blind,) = status["blind"]
        assert (blind["lane"], status["state"]) == (2, "searching")
        assert 0 < status["blind_share"] == blind["templates"] / len(heavy.bank) < 1
        assert "lane 2 is lost" in status["alarms"]

        ip("-n", hosts[0], "link", "set", "port2", "up")
        second = play_until_whole(live, 48)
        live.write(second, second + 12)
        assert live.until_second(second + 12)["blind"] == []
    assert 0 < assert_equal_to_one_host(live, heavy, second + 13) < 1


def test_a_killed_lane_rejoins_when_restarted(heavy, heavy_file, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        listen = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    settings = f"""lanes = 2
    source.timeout = 600
    refresher.drift_threshold = 1.0
    remote = {{ lanes = 1, listen = "{listen}", timeout = 4, wait = 100 }}"""
    live = Live(tmp_path, heavy_file, noise(200), settings)
    live.subscriber.close()
    live.subscriber = Subscriber(live.endpoint, ["status", "triggers"])
    with live, ExitStack() as stack:
        lane = start_lane(stack, [], listen)
        live.write(0, 12)
        live.until_second(12)
        lane.kill()
        live.write(12, 40)
        assert live.until_second(40)["stop_ns"] == at(40 - 0.1875)
        lane = start_lane(stack, [], listen)
        second = play_until_whole(live, 40)
        live.write(second, second + 12)
        live.until_second(second + 12)
        lane.terminate()
        assert lane.wait(60) == 0
    assert 0 < assert_equal_to_one_host(live, heavy, second + 13) < 1
