"""Publisher and subscriber, over real loopback sockets."""

import threading
import time
from contextlib import ExitStack, closing

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from rpstream import RpstreamError, Subscriber
from rpstream.io.results.journal import Journal
from rpstream.stream import wire
from rpstream.stream.chain import OUTPUT, Chain, Node
from rpstream.stream.element import Buffer, Element, Source
from rpstream.stream.publisher import Publisher
from rpstream.stream.security import Security, make_keys

LOOPBACK = "tcp://127.0.0.1:*"
OPEN = Security()


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def publisher_on(stack, endpoint=LOOPBACK, path=None, security=OPEN, lossless=False):
    publisher = Publisher(endpoint, stack.enter_context(closing(Journal(path))), security, lossless)
    stack.callback(publisher.close, "finished")
    return publisher


def collect(publisher, subscriber, count, kind="event"):
    """Keep the publisher's heart beating until so many messages of a kind have come."""
    received, deadline = [], time.monotonic() + 60
    while sum(message["type"] == kind for message in received) < count:
        assert time.monotonic() < deadline
        publisher.publish({"type": "status"})
        publisher.serve(0.01)
        received.extend(iter(lambda: subscriber.receive(0.01), None))
    return received


leaves = st.one_of(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats(allow_nan=False) | st.text(),
    arrays(st.sampled_from(["u1", "i2", "i4", "i8", "f4", "f8", "c8"]), array_shapes(min_side=0)),
)


@given(
    st.dictionaries(
        st.text("abc"),
        st.recursive(leaves, lambda x: st.lists(x) | st.dictionaries(st.text("xy"), x), max_leaves=4),
        max_size=3,
    )
)
def test_the_wire_keeps_every_value(fields):
    np.testing.assert_equal(wire.decode([bytes(frame) for frame in wire.encode(fields)]), fields)


def test_a_late_subscriber_gets_every_event_once_and_in_order(stack):
    publisher = publisher_on(stack)
    for number in range(450):
        publisher.publish({"type": "event", "values": np.full(3, number)})
    everything, later, new = (stack.enter_context(Subscriber(publisher.endpoint, after=n)) for n in (0, 440, None))
    assert [event["values"][0] for event in collect(publisher, everything, 450)] == list(range(450))
    assert [event["sequence"] for event in collect(publisher, later, 10)] == list(range(441, 451))
    assert new.receive(0.1) is None
    publisher.publish({"type": "event"})
    assert [event["sequence"] for event in collect(publisher, new, 1)] == [451]


def test_a_slow_subscriber_never_stalls_the_publisher_and_learns_what_it_missed(stack):
    publisher = publisher_on(stack)
    subscriber = stack.enter_context(Subscriber(publisher.endpoint, ["event", "triggers"]))
    publisher.wait_for_subscribers(1)
    for number in range(3000):
        publisher.publish({"type": "event" if number % 10 == 0 else "triggers", "bulk": np.zeros(4000)})
    received = collect(publisher, subscriber, 300)
    publisher.publish({"type": "triggers"})
    received += collect(publisher, subscriber, 1, "triggers")
    assert [message["sequence"] for message in received if message["type"] == "event"] == list(range(1, 301))
    missed = sum(message["count"] for message in received if message["type"] == "missed")
    assert 0 < missed == 2701 - sum(message["type"] == "triggers" for message in received)


def test_a_lossless_publisher_waits_for_each_subscriber_and_drops_nothing():
    def listen(topic):
        with Subscriber(publisher.endpoint, topic) as subscriber:
            time.sleep(0.5)
            counts[topic] = sum(1 for _ in subscriber)

    counts = {}
    with ExitStack() as stack:
        publisher = publisher_on(stack, lossless=True)
        threads = [threading.Timer(delay, listen, [topic]) for delay, topic in [(0, "triggers"), (0.4, "psd")]]
        for thread in threads:
            thread.start()
        publisher.wait_for_subscribers(2)
        for _ in range(1500):
            publisher.publish({"type": "psd"})
            publisher.publish({"type": "triggers", "bulk": np.zeros(4000)})
    for thread in threads:
        thread.join()
    assert counts == {"triggers": 1500, "psd": 1500}


@pytest.mark.parametrize(("second_journal", "numbers"), [("first", [1, 2]), ("other", [1, 1])])
def test_a_subscriber_follows_a_restart(tmp_path, second_journal, numbers):
    endpoint, received = f"ipc://{tmp_path}/socket", []
    with Subscriber(endpoint, follow=True) as subscriber:
        for name in ("first", second_journal):
            with ExitStack() as stack:
                publisher = publisher_on(stack, endpoint, tmp_path / name)
                publisher.publish({"type": "event"})
                received += [message for message in collect(publisher, subscriber, 1) if message["type"] == "event"]
    assert [event["sequence"] for event in received] == numbers


def test_only_a_client_with_a_key_receives_anything(stack, tmp_path):
    make_keys(tmp_path / "ours", "friend")
    make_keys(tmp_path / "theirs", "stranger")
    (tmp_path / "theirs/stranger/server.key").write_bytes((tmp_path / "ours/server/server.key").read_bytes())
    assert (tmp_path / "ours/server/server.key_secret").stat().st_mode & 0o077 == 0
    publisher = publisher_on(stack, security=Security(tmp_path / "ours/server"))
    keyless, stranger, friend = (
        stack.enter_context(Subscriber(publisher.endpoint, "status", keys=keys))
        for keys in (None, tmp_path / "theirs/stranger", tmp_path / "ours/friend")
    )
    collect(publisher, friend, 30, "status")
    assert (keyless.receive(0.2), stranger.receive(0.2)) == (None, None)


@pytest.mark.parametrize("endpoint", ["tcp://*:5555", "tcp://0.0.0.0:5555", "tcp://eth0:5555", "tcp://[::]:5555"])
def test_leaving_loopback_needs_keys_or_permission(endpoint):
    with pytest.raises(RpstreamError, match="leaves this machine"):
        Security().require_safe(endpoint)
    Security(allow_insecure=True).require_safe(endpoint)


def test_malformed_requests_are_counted_and_dropped(stack):
    publisher = publisher_on(stack)
    client = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.XSUB))
    client.linger = 0
    client.connect(publisher.endpoint)
    time.sleep(0.2)
    for request in (b"\x07junk", b"\x01" + b"x" * 1000, b"\x01catch-up/a/event/-1"):
        client.send(request)
    subscriber = stack.enter_context(Subscriber(publisher.endpoint, "status"))
    collect(publisher, subscriber, 30, "status")
    assert publisher.malformed == 3


def test_a_subscriber_counts_and_drops_malformed_messages(stack):
    mock = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.XPUB))
    mock.linger = 0
    mock.bind(LOOPBACK)
    subscriber = stack.enter_context(Subscriber(mock.last_endpoint.decode(), "status"))
    mock.recv(), mock.recv()
    good = {"type": "status", "journal": "j", "run_id": "r", "sequence": 1, "latest": {}}
    for frames in (
        [],
        [b"\xc1"],
        wire.encode({"type": "status"}),
        wire.encode(good | {"schema": 99}),
        wire.encode(good),
    ):
        mock.send_multipart([b"status", *frames])
    assert subscriber.receive(60) == good
    assert subscriber.malformed == 4


class Garbled(Buffer):
    def to_frames(self):
        return [b"\xc1"]


class Stammering(Source):
    def buffers(self, finishing):
        yield from (Garbled(), Garbled(), Numbered())


class Numbered(Buffer):
    pass


class Echo(Element):
    def process(self, buffer):
        yield buffer


def test_an_element_never_sees_a_malformed_buffer():
    with Chain([Node("source", Stammering(), ["echo"], "apart"), Node("echo", Echo(), [OUTPUT])]) as chain:
        received = []
        while not chain.ended:
            received += filter(None, [chain.poll(0.05)])
        chain.poll(0)
    assert (received, chain.malformed) == ([Numbered()], 2)


def test_a_key_that_is_added_or_removed_takes_effect_at_once(stack, tmp_path):
    def subscriber(name):
        return stack.enter_context(Subscriber(publisher.endpoint, "status", keys=tmp_path / name))

    make_keys(tmp_path, "first")
    publisher = publisher_on(stack, security=Security(tmp_path / "server"))
    collect(publisher, first := subscriber("first"), 1, "status")
    make_keys(tmp_path, "second")
    collect(publisher, second := subscriber("second"), 1, "status")
    (tmp_path / "server/clients/first.key").unlink()
    for _ in range(100):  # Over 2 s. The folder is looked at every second.
        collect(publisher, second, 1, "status")
    list(iter(lambda: first.receive(0.1), None))
    collect(publisher, second, 20, "status")
    assert first.receive(0.2) is None
