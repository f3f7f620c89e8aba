"""What a network tells its operator."""

import io
from contextlib import ExitStack, closing
from threading import Event

import numpy as np
import pytest
from rich.console import Console
from support import NO_ESTIMATES, at, noise, search

from rpstream.cli.dashboard import Dashboard
from rpstream.io.results.journal import Journal
from rpstream.messages import Sender
from rpstream.messages.status import blank_status, heartbeat, network_status
from rpstream.pipeline.loading import load_pipeline
from rpstream.pipeline.monitoring import Monitor
from rpstream.pipeline.network.live import LiveNetwork
from rpstream.pipeline.recent import RecentStrides
from rpstream.stream.publisher import Publisher
from rpstream.stream.security import Security


@pytest.fixture(scope="module")
def sent(heavy):
    """Six seconds of one detector's messages."""
    return search(heavy, noise(6), refresher={"psd": "aLIGOZeroDetHighPower"}).messages[:-2]


class Scripted:
    """A live network in this process, whose two daemons are only publishers."""

    def __init__(self, folder, factors, stack):
        tables = "".join(f'detectors.{ifo}.subscribe = "ipc://{folder}/{ifo}"\n' for ifo in ("H1", "L1"))
        (folder / "p.toml").write_text(
            f'factors = "{factors}"\noutput = {{ directory = "{folder}", late = 600 }}\n{NO_ESTIMATES}{tables}'
        )
        self.network, self.daemons = LiveNetwork(load_pipeline(folder / "p.toml", {}), stack), {}
        for ifo in ("H1", "L1"):
            self.daemons[ifo] = Publisher(
                f"ipc://{folder}/{ifo}", stack.enter_context(closing(Journal(None))), Security()
            )
            stack.callback(self.daemons[ifo].close, "finished")
            self.daemons[ifo].wait_for_subscribers(1)
        self._messages = stack.enter_context(closing(self.network.run(Event(), self._serve)))

    def _serve(self):
        for daemon in self.daemons.values():
            daemon.serve()

    def send(self, ifo, messages):
        for message in messages:
            self.daemons[ifo].publish(message | {"ifo": ifo})

    def until(self, condition):
        statuses = (one for one in self._messages if one["type"] == "status" and one["ifo"] == "network")
        for _, status in zip(range(600), statuses, strict=False):
            if condition(status):
                return status
        pytest.fail(str(status))


@pytest.fixture
def scripted(heavy_file, tmp_path_factory, monkeypatch):
    monkeypatch.setattr("rpstream.pipeline.network.live.HEARTBEAT", 0.1)
    with ExitStack() as stack:
        yield Scripted(tmp_path_factory.mktemp("n"), heavy_file, stack)


def test_a_copy_is_left_out_live_and_watch_shows_each_detector(scripted, sent):
    for part, second in (sent[:-3], 4), (sent[-3:], 5):  # At first, statuses overtake strides that wait for a history.
        for ifo in ("H1", "L1"):
            scripted.send(ifo, part)
        scripted.until(lambda one, second=second: one["stop_ns"] > at(second))
    status = scripted.until(lambda one: one["detectors"]["L1"]["gap"] == "not independent")
    assert status["observing"] == ["H1"]
    assert status["alarms"] == ["L1: its strain is not independent, so it is left out: it shares noise with H1"]
    range_mpc = [one["range_mpc"] for one in sent if one["type"] == "status"][-1]
    (dashboard := Dashboard("here")).add(status)
    Console(file=(screen := io.StringIO()), width=200).print(dashboard)
    assert f"H1 searching  range {range_mpc:.0f} Mpc" in screen.getvalue()
    assert "L1 down (not independent)  range" in screen.getvalue()


def test_a_malformed_message_is_named_and_dropped(scripted, sent, logged):
    triggers = next(one for one in sent if one["type"] == "triggers")
    scripted.send("H1", [triggers | {"snr": np.array([np.nan])}])
    status = scripted.until(lambda one: one["alarms"])
    assert status["messages_dropped"] == 1 and "H1 sends malformed messages" in status["alarms"][0]
    assert "a message from H1 is dropped: triggers: snr: " in logged.text


@pytest.mark.parametrize("step", ["add", "advance"])
def test_a_fault_in_the_ranking_is_logged_and_raises_an_alarm(scripted, sent, logged, monkeypatch, step):
    monkeypatch.setattr(type(scripted.network._main.network), step, lambda *_: {}["column"])
    for ifo in ("H1", "L1"):
        scripted.send(ifo, sent)
    status = scripted.until(lambda one: any("the ranking has failed" in alarm for alarm in one["alarms"]))
    assert (status["state"], status["messages_dropped"]) == ("waiting", 0)
    assert logged.text.count("Traceback") == 1 and "KeyError: 'column'" in logged.text


def test_strides_of_an_earlier_bank_are_not_served(tmp_path, heavy, sent):
    with closing(RecentStrides(tmp_path, 600, heavy.fingerprint)) as recent:
        for message in sent:
            recent.add(message)
    assert RecentStrides(tmp_path, 600, heavy.fingerprint).after(0)
    assert RecentStrides(tmp_path, 600, "another").after(0) == []


def is_excused(*statuses):
    monitor = Monitor(statuses[0]["ifo"], silence=600)
    for status in statuses:
        monitor.observe(status)
    return b"rpstream_not_observing 1.0" in monitor.metrics.page()


def test_only_a_lock_loss_in_every_detector_excuses_a_blind_search():
    def down(reason):
        return blank_status(Sender(ifo="H1", factor_epoch=0, bank=""), "down", 0, 9) | {"gaps": [(0, 9, reason)]}

    def network(*gaps):
        members = {f"X{n}": {"state": "down", "lag": 0, "behind": 0, "gap": gap} for n, gap in enumerate(gaps)}
        return network_status("", [], []) | {"detectors": members}

    lost = down("not observing")
    assert is_excused(lost) and is_excused(lost, heartbeat(lost, "down"))
    assert not is_excused(lost, heartbeat(lost, "waiting")) and not is_excused(lost, down("unreadable frame"))
    assert is_excused(network("not observing", "not observing")) and not is_excused(network("not observing", None))
