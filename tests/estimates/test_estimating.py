"""The queue, and the process behind it."""

import signal
import threading
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from testbed.whitened_signals import psd_message

from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.pipeline.estimate_process import EstimateProcess
from rpstream.pipeline.estimating import MOST_WAITING, Estimating
from rpstream.pipeline.settings import Estimates


def shown(seen, live, **rules):
    """One that has been shown the detectors' messages."""
    factors = replace(seen.factors, groups=[SimpleNamespace(template_ids=[0], durations=1.0)])
    estimating = Estimating(factors, None, Estimates(**rules), live=live)
    for ifo, record in seen.records.items():
        estimating.add(psd_message(ifo))
        for start in range(record.stop - 64 * RATE, record.stop, RATE):
            piece = {"start_ns": to_ns(start), "samples": record.samples(start, start + RATE)}
            estimating.add({"type": "whitened", "ifo": ifo, **piece})
    return closing(estimating)


@pytest.fixture
def stand_in(monkeypatch):
    """In place of the process: it takes its first candidate, and answers only once it is released."""
    events = SimpleNamespace(begun=threading.Event(), released=threading.Event())

    def estimate(self, candidate, segments):
        events.begun.set()
        events.released.wait()
        return {"candidate": candidate["id"]}

    monkeypatch.setattr(EstimateProcess, "start", lambda self: None)
    monkeypatch.setattr(EstimateProcess, "estimate", estimate)
    monkeypatch.setattr(EstimateProcess, "close", lambda self: events.released.set())
    return events


def test_a_process_gives_the_same_estimate_and_outlives_a_hang_and_a_bad_candidate(seen, posterior):
    with shown(seen, live=True) as estimating:
        estimating.add(seen.candidate | {"id": "bad", "template_id": 99})
        assert list(estimating.finish()) == [] and estimating.alarm.startswith("bad has no estimate: ")

        process = estimating._process
        process._timeout, hung = 0.2, process._process
        hung.send_signal(signal.SIGSTOP)
        estimating.add(seen.candidate | {"id": "hung"})
        assert estimating.poll() == list(estimating.finish()) == []
        assert estimating.alarm == "hung has no estimate: the process took over 0.2 s"
        assert hung.poll() == -signal.SIGKILL

        process._timeout = 200
        estimating.add(seen.candidate)
        assert list(estimating.finish()) == [posterior.message()]
        last = process._process
    assert last.poll() is not None


def test_a_process_that_cannot_run_is_an_alarm(seen, monkeypatch):
    for program, cause in ("false", "died with status 1"), ("/no/such/python", "did not start"):
        monkeypatch.setattr("sys.executable", program)
        with shown(seen, live=True) as estimating:
            estimating.add(seen.candidate)
            assert list(estimating.finish()) == [] and cause in estimating.alarm


def test_live_the_best_go_first_and_the_skipped_are_said(seen, stand_in):
    with shown(seen, live=True) as estimating:
        estimating.add(seen.candidate | {"id": "first", "far": 1.0})
        stand_in.begun.wait()
        estimating.add(seen.candidate | {"id": "noise", "far": 1e-3, "p_astro": {"Terrestrial": 0.999}})
        for rank in np.random.default_rng(0).permutation(MOST_WAITING + 1):
            estimating.add(seen.candidate | {"id": str(rank), "far": 1e-9 * rank})
        assert estimating.poll() == [] and estimating.alarm.startswith(f"{MOST_WAITING} has no estimate")
        stand_in.released.set()
        assert [one["candidate"] for one in estimating.finish()] == ["first", *map(str, range(MOST_WAITING))]


def test_a_replay_skips_none_and_keeps_their_order(seen, stand_in):
    stand_in.released.set()
    names = [str(number) for number in range(3 * MOST_WAITING)]
    with shown(seen, live=False) as estimating:
        for number, name in enumerate(names):
            estimating.add(seen.candidate | {"id": name, "far": 1e-9 / (1 + number)})
            assert estimating.poll() == []
        assert [one["candidate"] for one in estimating.finish()] == names


def test_noise_and_unfinished_candidates_are_said_and_estimates_can_be_turned_off(seen, stand_in, monkeypatch):
    said = []
    for level in "info", "warning":
        monkeypatch.setattr(f"rpstream.pipeline.estimating.log.{level}", lambda text, name: said.append(text % name))
    for enabled in False, True:
        stand_in.released.clear()
        with shown(seen, live=True, enabled=enabled) as estimating:
            estimating.add(seen.candidate | {"id": "A", "far": 1e-3, "p_astro": {"Terrestrial": 0.999}})
            estimating.add(seen.candidate | {"id": "B", "far": 1e-5, "p_astro": {"Terrestrial": 0.999}})
            assert list(estimating.finish(0.01)) == []
    assert said == ["A has no estimate: it is very probably noise", "B has no estimate: the search ended first"]
