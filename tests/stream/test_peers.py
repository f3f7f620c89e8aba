"""What a peer can cost a publisher in time, memory and descriptors."""

import socket
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest
import zmq
from test_publishing import collect, publisher_on

from rpstream import Subscriber
from rpstream.io.results.journal import Journal
from rpstream.stream import catch_up
from rpstream.stream import publisher as publishing
from rpstream.stream.catch_up import Request, Requests


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def raw_peer(stack, publisher, **options):
    peer = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.SUB))
    for name, value in {"linger": 0, "sndhwm": 0, "rcvhwm": 1, **options}.items():
        setattr(peer, name, value)
    peer.connect(publisher.endpoint)
    return peer


def serve_until(publisher, condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        publisher.serve(0.01)


@pytest.mark.parametrize("family", ["tcp", "ipc"])
def test_idle_connections_make_way_for_subscribers_old_and_new(stack, monkeypatch, tmp_path_factory, family):
    monkeypatch.setattr(publishing, "_MOST_CONNECTIONS", 8)
    path = tmp_path_factory.mktemp("s") / "socket"
    publisher = publisher_on(stack, "tcp://127.0.0.1:*" if family == "tcp" else f"ipc://{path}")
    old = stack.enter_context(Subscriber(publisher.endpoint, "status"))
    first = collect(publisher, old, 1, "status")
    idle = [
        stack.enter_context(socket.socket(socket.AF_INET if family == "tcp" else socket.AF_UNIX)) for _ in range(40)
    ]
    for one in idle:
        one.connect(("127.0.0.1", int(publisher.endpoint.rpartition(":")[2])) if family == "tcp" else str(path))
        one.settimeout(5)  # The handshake's own limit is longer.
    for one in idle[:33]:
        while one.recv(64):
            pass
    collect(publisher, stack.enter_context(Subscriber(publisher.endpoint, "status")), 1, "status")
    numbers = [one["sequence"] for one in first + collect(publisher, old, 3, "status")]
    assert numbers == list(range(numbers[0], numbers[-1] + 1))


def test_a_flood_of_requests_is_cut_off_and_others_still_catch_up(stack, logged):
    publisher = publisher_on(stack)
    publisher.publish({"type": "event"})
    asked = []
    publisher.recent = lambda time_ns: asked.append(time_ns) or []
    greedy = raw_peer(stack, publisher, reconnect_ivl=-1)
    for number in range(5000):
        greedy.subscribe(f"catch-up/t{number}/recent/0")
    serve_until(publisher, lambda: "its subscriptions are over" in logged.text)
    assert collect(publisher, stack.enter_context(Subscriber(publisher.endpoint)), 1)[0]["caught_up"]
    assert len(asked) < 400


def test_a_peer_that_reads_no_replies_is_cut_off(stack, monkeypatch, logged):
    monkeypatch.setattr(catch_up, "_MOST_UNREAD", 2**23)
    publisher, asked = publisher_on(stack), []
    publisher.recent = lambda time_ns: asked.append(time_ns) or [{"samples": np.zeros(2**22, np.uint8)}]
    reader = raw_peer(stack, publisher)
    for number in range(8):
        reader.subscribe(f"catch-up/r{number}/recent/0")
        serve_until(publisher, lambda: reader.poll(0))
        assert len(reader.recv_multipart()[-1]) == 2**22
    assert "cut off" not in logged.text
    for number in range(20):
        reader.subscribe(f"catch-up/s{number}/recent/0")
        serve_until(publisher, lambda: len(asked) > 8 + number or "does not read" in logged.text)  # noqa: B023
    assert "does not read" in logged.text


def test_peers_take_turns_and_share_a_tenth_of_the_time(monkeypatch):
    class Clock:
        now = 0.0
        monotonic = thread_time = staticmethod(lambda: Clock.now)

    monkeypatch.setattr(catch_up, "time", Clock)
    requests, served = Requests(), []
    while Clock.now < 100:
        for peer in [1] * 50 + [2]:
            requests.add(Request(peer, b"", "event", 0))
        while request := requests.next():
            with requests.charging():
                Clock.now += 0.05
            served.append(request.peer)
        Clock.now += 0.05
    assert 0.05 * len(served) == pytest.approx(10, abs=0.4)
    assert served.count(2) == pytest.approx(served.count(1), abs=6)  # The first five may come at once.


@pytest.mark.parametrize(("after", "numbers", "warnings"), [(50, [1, 2, 3], 1), (2, [3], 0), (1, [2, 3], 0)])
def test_a_number_beyond_the_journal_gives_all_of_it_with_a_warning(stack, logged, after, numbers, warnings):
    publisher = publisher_on(stack)
    for _ in range(2):
        publisher.publish({"type": "event"})
    subscriber = stack.enter_context(Subscriber(publisher.endpoint, ["event", "candidate", "status"], after=after))
    received = collect(publisher, subscriber, 1, "status")
    publisher.publish({"type": "event"})
    received += collect(publisher, subscriber, len(numbers) - sum(one["type"] == "event" for one in received))
    assert [one["sequence"] for one in received if one["type"] == "event"] == numbers
    assert logged.text.count("the journal ends at number 2, before 50") == len(logged.records) == warnings


def test_a_follower_loses_nothing_when_a_journal_is_restored_from_a_backup(tmp_path_factory):
    folder, received = tmp_path_factory.mktemp("s"), []
    with closing(Journal(folder / "first")):
        (folder / "backup").write_bytes((folder / "first").read_bytes())
    with Subscriber(f"ipc://{folder}/socket", follow=True) as subscriber:
        for name, count in ("first", 3), ("backup", 1):
            with ExitStack() as stack:
                publisher = publisher_on(stack, f"ipc://{folder}/socket", folder / name)
                for _ in range(count):
                    publisher.publish({"type": "event", "id": name})
                received += [one["id"] for one in collect(publisher, subscriber, count) if one["type"] == "event"]
    assert received == ["first"] * 3 + ["backup"]
