"""Remote lanes fit their own shares of the bank, at the start and for each refresh."""

import logging
import multiprocessing
import threading
from collections import Counter

import numpy as np
import pytest
from support import CURVE, START, Results, at, noise, search
from testbed.drifting import blended, reshaped
from testbed.nearby_lanes import NearbyLink, messages_through

from rpstream.elements.buffers import Coverage, UpcomingFactors
from rpstream.elements.sources.archive import ArchiveSource
from rpstream.errors import RpstreamError
from rpstream.factors.shard_fitter import ShardFitter
from rpstream.noise.conditioning import RATE
from rpstream.pipeline import assembly
from rpstream.pipeline.remote import share
from rpstream.pipeline.replay import replay_nodes
from rpstream.pipeline.settings import Settings

SECONDS, LATE = 110, 85


@pytest.fixture(scope="module")
def strain():
    """The noise falls so far at low frequencies that some groups must be factorized anew."""
    after = reshaped(CURVE, lambda frequencies: np.interp(frequencies, [30, 60], [0.05, 1]))
    return blended(noise(SECONDS), noise(SECONDS, psd=after), lambda t: np.clip(t - 30, 0, 1))


@pytest.fixture(scope="module")
def on_one_host(heavy, strain):
    return search(heavy, strain, CURVE, lanes=3)


@pytest.fixture
def fitted(monkeypatch):
    """How often each group has been fitted by the daemon, and by a lane's thread."""
    counts, fit = {"daemon": Counter(), "lane": Counter(), "renewed": Counter()}, ShardFitter.fit

    def counted(fitter, order, *others):
        is_lane = threading.current_thread().name.startswith("fitter")
        counts["lane" if is_lane else "daemon"].update(order.numbers.tolist())
        shard, renewed = fit(fitter, order, *others)
        counts["renewed"].update([is_lane] * len(renewed))
        return shard, renewed

    monkeypatch.setattr(ShardFitter, "fit", counted)
    return counts


def second_of(buffer):
    return buffer.start / RATE - START


@pytest.mark.parametrize("remote", [2, 3])
def test_each_group_is_fitted_once_and_the_results_are_those_of_one_host(heavy, strain, on_one_host, fitted, remote):
    nodes = replay_nodes(Settings(lanes=3), heavy, strain, psd=CURVE)
    messages = messages_through([NearbyLink() for _ in range(remote)], nodes)
    np.testing.assert_equal(messages, on_one_host.messages)
    fits = 1 + messages[-1]["factor_epoch"]
    assert fits > 1 and fitted["renewed"][True] > 0 and bool(fitted["daemon"]) == (remote < 3)
    assert fitted["daemon"] + fitted["lane"] == dict.fromkeys(range(len(heavy.groups)), fits)


def test_a_large_share_is_fitted_in_a_process(heavy, strain, on_one_host, fitted, monkeypatch):
    monkeypatch.setattr(share, "WORTH_STORING", 0)
    messages = messages_through([NearbyLink()], replay_nodes(Settings(lanes=3), heavy, strain, psd=CURVE))
    np.testing.assert_equal(messages, on_one_host.messages)
    assert not fitted["lane"] and len(fitted["daemon"]) < len(heavy.groups)


def test_the_refresher_may_be_in_another_process(heavy, strain, on_one_host):
    nodes = replay_nodes(Settings(lanes=3, placement={"whitener": "front"}), heavy, strain, psd=CURVE)
    np.testing.assert_equal(messages_through([NearbyLink()], nodes), on_one_host.messages)


def test_a_lane_says_so_if_that_process_is_killed(heavy, strain, monkeypatch):
    def kill(link, buffer):
        for child in set(multiprocessing.active_children()) - others:
            child.kill()

    monkeypatch.setattr(share, "WORTH_STORING", 0)
    others = set(multiprocessing.active_children())
    with pytest.raises(RpstreamError, match="the process that fits this lane's share died"):
        messages_through([NearbyLink(watch=kill)], replay_nodes(Settings(), heavy, strain, psd=CURVE))


def test_a_lane_that_reconnects_keeps_its_fit(heavy, strain, on_one_host, logged):
    def cut(link, buffer):
        if isinstance(buffer, Coverage) and LATE <= second_of(buffer) < LATE + 1:
            link.reconnect()

    logged.set_level(logging.INFO, "rpstream")
    nodes = replay_nodes(Settings(lanes=3), heavy, strain, psd=CURVE)
    results = Results(messages_through([NearbyLink(watch=cut)], nodes))
    assert sum(bool(status["blind"]) for status in results.of("status")) == 1
    assert logged.text.count("templates to the noise") == 1 + results.messages[-1]["factor_epoch"]
    after = ([one for one in run.of("triggers") if one["start_ns"] > at(LATE + 1)] for run in (results, on_one_host))
    np.testing.assert_equal(*after)


class SlowRefresh:
    """A daemon whose refresh is over at once, and a lane whose fits in idle time are not over until LATE."""

    def __init__(self, factors, factor_file, strain, folder, monkeypatch):
        monkeypatch.setattr(assembly, "WORTH_STORING", 0)
        self.nodes = assembly.assemble(
            Settings(factors=factor_file), factors, ArchiveSource(strain), CURVE, fits=folder
        )
        self.refresher, self.began, self.now = self.nodes[1].element.elements[1], None, 0
        wait = share.ShareFit.wait
        monkeypatch.setattr(share.ShareFit, "wait", lambda fit, seconds: self.is_over(seconds) and wait(fit, 60))

    def is_over(self, seconds_waited):
        return seconds_waited > 0 or self.now > LATE

    def watch(self, link, buffer):
        self.now = max(self.now, second_of(buffer))
        if isinstance(buffer, UpcomingFactors) and not buffer.is_awaited:
            self.began = self.began or self.now
            if job := self.refresher._job:
                job.result()


def switched_at(results):
    return next(one["start_ns"] for one in results.of("status") if one["factor_epoch"]) / 1e9 - START


def test_a_refresh_in_idle_time_waits_for_the_lane_and_the_search_goes_on(
    heavy, heavy_file, strain, tmp_path, monkeypatch
):
    scene = SlowRefresh(heavy, heavy_file, strain, tmp_path, monkeypatch)
    results = Results(messages_through([NearbyLink(watch=scene.watch)], scene.nodes))
    assert scene.began < LATE - 10 and LATE < switched_at(results) < LATE + 10
    assert not any(status["blind"] for status in results.of("status"))


def test_it_does_not_wait_for_a_lane_that_is_lost_meanwhile(heavy, heavy_file, strain, tmp_path, monkeypatch):
    def cut(link, buffer):
        scene.watch(link, buffer)
        if isinstance(buffer, Coverage) and scene.began and scene.began + 2 <= second_of(buffer) < scene.began + 3:
            link.reconnect()

    scene = SlowRefresh(heavy, heavy_file, strain, tmp_path, monkeypatch)
    results = Results(messages_through([NearbyLink(watch=cut)], scene.nodes))
    statuses = results.of("status")
    assert switched_at(results) < LATE and any(one["blind"] for one in statuses) and not statuses[-1]["blind"]
