"""A live network whose processes stop, die, lag or disagree."""

import json
import os
import signal
import subprocess
import time
from contextlib import ExitStack, suppress

import numpy as np
import pytest
from live import get
from support import CURVE, NO_ESTIMATES, RPSTREAM, at, event_time, factors_of, noise
from testbed.harness import process_tree, write_frames

from rpstream import Subscriber
from rpstream.bank.templates import Bank
from rpstream.injections.signals import Chirp
from rpstream.io.banks.factor_file import write_factors
from rpstream.io.strain.injected import Injected
from rpstream.pipeline.network.admission import Admission

PSD = "aLIGOZeroDetHighPower"
IFOS = ("H1", "L1")
OWN = "\n".join(f'detectors.{ifo}.source = {{ frames = "{ifo}", channel = "{ifo}:GDS-CALIB_STRAIN" }}' for ifo in IFOS)
SUBSCRIBED = "\n".join(f'detectors.{ifo}.subscribe = "ipc://{ifo}.socket"' for ifo in IFOS)


class Site:
    """A folder with frames, a network and perhaps daemons of their own."""

    def __init__(self, folder, factors, stack):
        self.folder, self.factors, self.stack, self.messages, self.log = folder, factors, stack, [], folder / "log"
        chirps = [Chirp(at(time), 35, 35, 14, CURVE, 25) for time in (20.3, 40.3)]
        self.strain = {ifo: Injected(noise(200, ifo=ifo), chirps) for ifo in IFOS}
        self.subscriber = stack.enter_context(
            Subscriber(f"ipc://{folder}/socket", ["candidate", "status"], follow=True)
        )

    def run(self, name, settings, *arguments):
        (self.folder / f"{name}.toml").write_text(
            f'{NO_ESTIMATES}refresher.psd = "{PSD}"\nsource.timeout = 600\n{settings}'
        )
        command = [*RPSTREAM, "run", f"{name}.toml", "-o", f"{name}.out", "--factors", self.factors, *arguments]
        with self.log.open("a") as log:
            process = subprocess.Popen(list(map(str, command)), cwd=self.folder, stdout=log, stderr=log)
        self.stack.callback(self.kill, process)
        return process

    def network(self, settings):
        return self.run("network", settings, "--publish", "ipc://socket", "--wait-for-subscribers", 1)

    def daemon(self, ifo, settings="", *flags):
        source = ["--frames", ifo, "--channel", f"{ifo}:GDS-CALIB_STRAIN"]
        return self.run(ifo, settings, *source, "--publish", f"ipc://{ifo}.socket", "--wait-for-subscribers", 1, *flags)

    def kill(self, process):
        with suppress(OSError):
            for pid in process_tree(process.pid):
                os.kill(pid, signal.SIGKILL)
        process.wait()

    def play(self, first, last, ifos=IFOS):
        for ifo in ifos:
            write_frames(self.folder / ifo, self.strain[ifo], first, last)

    def until(self, condition):
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            if message := self.subscriber.receive(1):
                self.messages.append(message)
                if condition(message):
                    return message
        pytest.fail(f"{self.messages[-2:]}\n{self.log.read_text()}")

    def until_second(self, second, ifos=IFOS):
        def is_reached(one):
            members = one["type"] == "status" and one["detectors"]
            return members and one["stop_ns"] > at(second - 1) and all(members[ifo]["behind"] == 0 for ifo in ifos)

        return self.until(is_reached)

    def until_alarm(self, text):
        return self.until(lambda one: any(text in alarm for alarm in one.get("alarms", ())))

    @property
    def candidates(self):
        """As they stand, once replacements are applied."""
        found = [one for one in self.messages if one["type"] == "candidate" and one["snr"] > 10]
        replaced = {one["replaces"] for one in found}
        return [(round(event_time(one), 1), "".join(one["ifos"])) for one in found if one["id"] not in replaced]

    def spans(self, name):
        return [span for one in self.messages if one["type"] == "status" for span in one[name]]


@pytest.fixture
def site(heavy_file, tmp_path_factory):
    with ExitStack() as stack:
        yield Site(tmp_path_factory.mktemp("n"), heavy_file, stack)


@pytest.mark.parametrize("kept", [True, False])
def test_a_network_that_is_stopped_and_killed_through_a_merger_catches_up_or_declares_a_gap(site, kept):
    network = site.network(SUBSCRIBED)
    for ifo in IFOS:
        site.daemon(ifo, "" if kept else "output.recent = 0")
    site.play(0, 30)
    site.until_second(30)
    network.send_signal(signal.SIGSTOP)
    with ExitStack() as stack:
        watchers = [stack.enter_context(Subscriber(f"ipc://{site.folder}/{ifo}.socket", "status")) for ifo in IFOS]
        site.play(30, 50)
        assert all(any(status["stop_ns"] > at(49) for status in watcher) for watcher in watchers)
    site.kill(network)
    site.network(SUBSCRIBED)
    for second in range(50, 200):
        site.play(second, second + 1)
        if site.until(lambda one: one["type"] == "status")["stop_ns"] > at(50):
            break
    site.until_second(second + 1)
    in_a_gap = any(start < at(40.3) < stop for start, stop, _ in site.spans("gaps"))
    assert (site.candidates, in_a_gap) == ([(20.3, "H1L1"), *[(40.3, "H1L1")] * kept], not kept)


def test_a_lagging_detector_upgrades_the_candidate_and_shows_in_the_metrics(site):
    site.network(f'{OWN}\noutput.metrics = "127.0.0.1:0"')
    site.play(0, 10)
    site.until_second(10)
    site.play(10, 60, ["H1"])
    site.until_second(60, ["H1"])
    assert site.candidates == [(20.3, "H1"), (40.3, "H1")]
    assert "L1 is late or silent" in json.loads(get(site.log, "/health")[1])["reasons"]
    metrics = dict(line.rsplit(" ", 1) for line in get(site.log, "/metrics")[1].splitlines())
    assert float(metrics['rpstream_detector_behind_seconds{ifo="L1"}']) == pytest.approx(50, abs=1)
    assert float(metrics['rpstream_detector_state{ifo="L1",state="waiting"}']) == 1
    assert float(metrics["rpstream_candidates_total"]) >= 2
    site.play(10, 60, ["L1"])
    site.until_second(60)
    assert site.candidates == [(20.3, "H1L1"), (40.3, "H1L1")]
    upgrade = next(one for one in reversed(site.messages) if one.get("replaces"))
    assert all(own["snr_series"] for own in upgrade["detectors"].values())


def test_a_damaged_journal_and_a_hung_daemon_do_not_stop_the_network(site):
    (site.folder / "network.out" / "L1").mkdir(parents=True)
    (site.folder / "network.out" / "L1" / "journal.sqlite").write_bytes(b"SQLite format 3\0" + b"x" * 9000)
    network = site.network(f"{OWN}\noutput.hung_after = 4")
    site.play(0, 30)
    site.until_alarm("L1: a damaged journal was set aside")
    site.until_second(30)
    os.kill(process_tree(network.pid)[-1], signal.SIGSTOP)
    site.until_alarm("daemon stopped: it hung")
    site.play(30, 50)
    site.until_second(50)
    assert site.candidates == [(20.3, "H1L1"), (40.3, "H1L1")]


def test_a_daemon_with_another_bank_is_left_out(site):
    other = factors_of(Bank.of(10, 10).resolved(25))
    write_factors(site.folder / "other.h5", other.bank, other.psd, other.recipe, other.groups)
    site.network(SUBSCRIBED)
    site.daemon("H1")
    site.daemon("L1", "", "--factors", "other.h5")
    site.until_alarm("L1 is left out: it searches another bank")
    site.play(0, 30)
    assert site.until_second(30, ["H1"])["observing"] == ["H1"]
    assert site.candidates == [(20.3, "H1")]


def test_one_detectors_clock_does_not_move_the_network_but_all_of_theirs_do(heavy, monkeypatch):
    def admits(ifo, second):
        return admission.admits(
            ifo, {"type": "triggers", "ifo": ifo, "stop_ns": at(second), "template_id": np.zeros(0)}
        )

    admission = Admission(heavy, silence=10, longest_jump=300)
    assert admits("H1", 10) and admits("L1", 10)
    assert not admits("H1", 1810) and "dated far ahead" in admission.alarms["H1"]
    assert admits("L1", 11) and not admits("L1", 1810)
    later = time.monotonic() + 11
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert admits("H1", 1820) and admits("L1", 1820) and not admission.alarms
