import multiprocessing
import signal
import subprocess
import time
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from support import CURVE, RPSTREAM, at, event_time, noise, rpstream
from testbed.harness import write_frames

from rpstream import Subscriber
from rpstream.errors import InputError
from rpstream.injections.signals import Chirp
from rpstream.io.results.trigger_file import read_messages
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.loading import load_pipeline
from rpstream.pipeline.network import detector_process
from rpstream.pipeline.settings import Settings
from rpstream.report.summary import Summary

PSD = "aLIGOZeroDetHighPower"
PIPELINE = f"""
refresher.psd = "{PSD}"
coincidence.patience = 10
detectors.H1.source = {{ frames = "H1", channel = "H1:GDS-CALIB_STRAIN" }}
detectors.L1.subscribe = "ipc://L1.socket"
"""


@contextmanager
def running(folder, *arguments):
    with subprocess.Popen([*RPSTREAM, "run", *map(str, arguments)], cwd=folder) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGTERM)
    assert process.returncode == 0


def wait_for(subscriber, condition):
    while not condition(message := subscriber.receive(120) or pytest.fail("the network is silent")):
        pass
    return message


def test_a_network_goes_on_without_a_detector_and_across_a_restart(heavy_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("n")
    (folder / "network.toml").write_text(PIPELINE)
    chirps = [Chirp(at(second), 35, 35, 14, CURVE, 25) for second in (20.3, 34.3, 50.3)]
    strain = {ifo: Injected(noise(60, ifo=ifo), chirps) for ifo in ("H1", "L1")}
    network = ["network.toml", "--factors", heavy_file, "--publish", "ipc://socket", "-o", "records"]
    livingston = ["--frames", "L1", "--channel", "L1:GDS-CALIB_STRAIN", "--factors", heavy_file, "--psd", PSD]

    def play(first, last, ifos):
        for second in range(first, last):
            for ifo in ifos:
                write_frames(folder / ifo, strain[ifo], second, second + 1)

    def next_candidate(subscriber):
        return wait_for(subscriber, lambda one: one["type"] == "candidate" and one["snr"] > 10)

    play(0, 1, strain)
    with (
        running(folder, *network),
        Subscriber(f"ipc://{folder}/socket", ["candidate", "estimate", "status"]) as subscriber,
    ):
        with running(folder, *livingston, "--publish", "ipc://L1.socket", "--wait-for-subscribers", 1):
            second = 1
            while len(wait_for(subscriber, lambda one: one["type"] == "status")["observing"]) < 2 and second < 16:
                play(second, second + 1, strain)
                second += 1
            play(second, 26, strain)
            pair = next_candidate(subscriber)
            estimate = wait_for(subscriber, lambda one: one.get("candidate") == pair["id"])
        play(26, 44, ["H1"])
        alone = next_candidate(subscriber)
        wait_for(subscriber, lambda one: "L1 is late or silent" in one.get("alarms", []))
    assert pair["ifos"] == ["H1", "L1"] and event_time(pair) == pytest.approx(20.3, abs=0.02)
    assert all(own["snr_series"] for own in pair["detectors"].values())
    assert estimate["chirp_mass"][1] == pytest.approx(30.5, abs=4) and Path(estimate["samples_file"]).exists()
    assert alone["single_detector"] and alone["observing"] == ["H1"]

    play(44, 60, ["H1"])
    with running(folder, *network), Subscriber(f"ipc://{folder}/socket", ["candidate"]) as subscriber:
        candidates = [next_candidate(subscriber) for _ in chirps]
        with Subscriber(f"ipc://{folder}/socket", ["estimate"]) as late:
            assert wait_for(late, lambda one: one["candidate"] == pair["id"])["distance"] == estimate["distance"]
    assert [event_time(one) for one in candidates] == pytest.approx([20.3, 34.3, 50.3], abs=0.02)
    assert candidates[2]["far"] < 2.1 / 45  # The time searched before the restart still counts.
    ids = {one["id"] for one in candidates}
    assert ids <= {path.stem for path in folder.glob("records/coincs/*.xml")}
    assert ids <= {one.get("id") for path in folder.glob("records/triggers/*/*.h5") for one in read_messages(path)}
    report = Summary([folder / "records"])
    assert list(report.detectors) == ["H1"] and report.candidates.count >= len(chirps)


def test_a_detectors_daemon_is_started_again(heavy_file, tmp_path, monkeypatch):
    monkeypatch.setattr(detector_process, "_RESTART_AFTER", 0)
    source = {"frames": tmp_path, "channel": "H1:GDS-CALIB_STRAIN"}
    output = {"directory": tmp_path / "records", "publish": "tcp://127.0.0.1:*"}
    settings = Settings.model_validate({"factors": heavy_file, "source": source, "output": output})
    with closing(detector_process.DetectorProcess("H1", settings)) as daemon:
        (process,) = (child for child in multiprocessing.active_children() if child.name == "H1")
        process.kill()
        process.join()
        daemon.check()
        assert daemon.alarm == "H1's daemon stopped: exit status -9"
        deadline = time.monotonic() + 120
        while daemon.alarm and time.monotonic() < deadline:
            daemon.check()
            time.sleep(0.1)
        assert daemon.running and daemon.alarm is None


def test_a_daemon_that_cannot_start_says_why(heavy_file, tmp_path):
    (tmp_path / "network.toml").write_text(PIPELINE)
    (tmp_path / "H1").touch()
    result = rpstream("run", "network.toml", "--factors", heavy_file, cwd=tmp_path, check=False)
    assert result.returncode == 1 and "detectors.H1: --frames H1: it is not a directory" in result.stderr


@pytest.mark.parametrize("name", ["network.toml", "network-played.toml"])
def test_the_examples_load_and_flags_reach_every_detector(name):
    loaded = load_pipeline(Path(__file__).parents[2] / "pipelines" / name, {"stride": ("--stride", 0.5)})
    assert {member.stride for member in loaded.detectors.values()} == {0.5}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("coincidence.max_far = 0", "coincidence.max_far: it should be greater than 0"),
        ("coincidence.far = 1", "coincidence.far: unknown key; choose from max_far"),
        ("detectors.V1 = {}", "detectors.V1: give either subscribe or source"),
        ("detectors.Virgo = {}", "detectors.Virgo: it should be a table named for a detector"),
        ('detectors.V1.source.channel = "H1:X"', "detectors.V1.source.channel: give a channel of V1"),
        ("detectors.H1.lanes = 0", "detectors.H1.lanes: it should be"),
        ('detectors.H1.factors = "f.h5"', "detectors.H1.factors: all detectors"),
    ],
)
def test_bad_pipeline_files_are_explained(tmp_path, line, cause):
    (tmp_path / "n.toml").write_text(f"{PIPELINE}{line}\n")
    with pytest.raises(InputError, match=f"n.toml: {cause}"):
        load_pipeline(tmp_path / "n.toml", {})
