"""Each socket is sent damaged traffic, and must then still do its work, within a cap on time and memory."""

import resource
import socket
import threading
import urllib.request
from contextlib import ExitStack, closing, suppress

import msgpack
import numpy as np
import pytest
import zmq
from damage import damaged
from support import CURVE, at, noise, search

from rpstream import RpstreamError, Subscriber
from rpstream.cli.printing import UNPRINTABLE, summary
from rpstream.injections.signals import Chirp
from rpstream.io.results.journal import Journal
from rpstream.io.results.json_lines import to_json
from rpstream.io.strain.injected import Injected
from rpstream.messages.status import network_status
from rpstream.pipeline.metrics import Metrics
from rpstream.pipeline.monitoring import Monitor
from rpstream.pipeline.network.admission import Admission
from rpstream.pipeline.network.independence import IndependenceGuard
from rpstream.pipeline.remote.lane import RemoteLane
from rpstream.pipeline.remote.protocol import LaneSetup, Loaded
from rpstream.stream import link, wire
from rpstream.stream.feed import Feed
from rpstream.stream.publisher import Publisher
from rpstream.stream.runner import open_inlet, receive
from rpstream.stream.security import Security

MOST_CPU, MOST_KILOBYTES = 20, 300_000
ODD = [None, True, -1, 2**63, 1e308, float("nan"), float("inf"), "", "\x1b", b"x", [], [[]], [[1, 2, 3]], {}, {"a": 1}]
ODD += [np.zeros(0), np.full(3, np.nan), np.zeros((2, 2), np.int32)]
# ZMTP 3.0 (RFC 23): the greeting, and READY for a socket type.
GREETING = b"\xff" + bytes(8) + b"\x7f\x03\x00" + b"NULL".ljust(52, b"\0")


def handshake(kind):
    ready = b"\x05READY\x0bSocket-Type" + len(kind).to_bytes(4) + kind
    return GREETING + bytes([4, len(ready)]) + ready


@pytest.fixture
def stack():
    before = resource.getrusage(resource.RUSAGE_SELF)
    with ExitStack() as stack:
        yield stack
    after = resource.getrusage(resource.RUSAGE_SELF)
    assert after.ru_utime - before.ru_utime < MOST_CPU and after.ru_maxrss - before.ru_maxrss < MOST_KILOBYTES


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def sent(heavy):
    """One message of each type that a daemon publishes."""
    strain = Injected(noise(8), [Chirp(at(5.5), 35, 35, 20, CURVE, 25)])
    messages = search(heavy, strain, refresher={"psd": "aLIGOZeroDetHighPower"}).messages
    envelope = {"sequence": 1, "run_id": "run", "journal": "journal", "latest": {"event": 0}}
    return {one["type"]: one | envelope for one in messages if one.get("start_ns", 0) < at(5.5)}


def spoiled(content, rng):
    changes = zip(rng.integers(2**24, size=rng.integers(1, 4)), rng.integers(256, size=3), strict=False)
    return damaged(content, changes)[: None if rng.random() < 0.8 else rng.integers(len(content))]


def variants(message, rng):
    """The frames of a message with each field missing or odd, with damaged bytes, and nested very deep."""
    for name in message:
        yield wire.encode({key: value for key, value in message.items() if key != name})
        for choice in rng.choice(len(ODD), 4, replace=False):
            yield wire.encode(message | {name: ODD[choice]})
    header, *arrays = wire.encode(message)
    yield from ([spoiled(header, rng), *arrays[: rng.integers(len(arrays) + 9)]] for _ in range(40))
    for depth in (1000, 100_000):
        yield [header.replace(msgpack.packb("H1"), b"\x91" * depth + b"\x00"), *arrays]


def mock(stack, kind):
    peer = stack.enter_context(stack.enter_context(zmq.Context()).socket(kind))
    peer.linger, peer.sndhwm = 0, 0
    return peer


def send_raw(endpoint, opening, rng, count=40):
    """Also a frame that claims to be of a terabyte."""
    for content in [*(spoiled(opening, rng) for _ in range(count)), opening + b"\x02" + (2**40).to_bytes(8)]:
        address = "127.0.0.1", int(endpoint.rpartition(":")[2])
        with socket.create_connection(address, 60) as connection, suppress(ConnectionError):
            connection.sendall(content)


def test_a_publisher(stack, rng):
    publisher = Publisher("tcp://127.0.0.1:*", stack.enter_context(closing(Journal(None))), Security())
    stack.callback(publisher.close, "finished")
    publisher.publish({"type": "event", "id": "kept"})
    request = b"\x01catch-up/token/event/9223372036854775808"
    send_raw(publisher.endpoint, handshake(b"SUB") + bytes([0, len(request)]) + request, rng)
    (peer := mock(stack, zmq.XSUB)).connect(publisher.endpoint)
    for number in range(300):
        peer.send_multipart([spoiled(request, rng) if number else request] * rng.integers(1, 3))
        publisher.serve(0.001)
    subscriber = stack.enter_context(Subscriber(publisher.endpoint))
    for _ in range(6000):
        publisher.publish({"type": "status"})
        publisher.serve()
        if message := subscriber.receive(0.01):
            break
    assert message["id"] == "kept" and publisher.malformed


def through(stack, connect, traffic):
    """The subscriber, and all that it yields of the traffic."""
    (publisher := mock(stack, zmq.XPUB)).bind("tcp://127.0.0.1:*")
    subscriber, received = stack.enter_context(connect(publisher.last_endpoint.decode())), []
    while publisher.recv() != b"\x01end":
        pass
    for frames in traffic:
        publisher.send_multipart([b"end", *frames])
    last = {"type": "end", "reason": "done", "sequence": 1, "run_id": "last", "journal": "last", "latest": {}}
    publisher.send_multipart([b"end", *wire.encode(last)])
    while (message := subscriber.receive(60)) != last:
        assert message
        received.append(message)
    return subscriber, received


def test_a_subscriber_and_what_prints_for_it(stack, rng, sent):
    reply = {"type": "catch-up", "messages": [sent["event"]]}
    traffic = [frames for message in (*sent.values(), reply) for frames in variants(message, rng)]
    subscriber, received = through(stack, lambda endpoint: Subscriber(endpoint, list(sent)), traffic)
    lines = []
    for message in received:
        with suppress(*UNPRINTABLE):
            lines.append(summary(message))
    assert subscriber.malformed > 100 and len(lines) > 100 and all(line.isprintable() for line in lines)


def test_a_networks_feed_admits_only_what_the_network_can_use(stack, rng, sent, heavy):
    def accepts(message):
        return Admission(heavy, 10, 60).accepts("H1", message)

    reply = {"type": "recent", "after_ns": 0, "messages": [sent["triggers"]]}
    traffic = [frames for message in (*sent.values(), reply) for frames in variants(message, rng)]
    _, received = through(stack, lambda endpoint: Feed(endpoint, None, 0, accepts, None, False), traffic)
    assert len(received) > 20 and all(map(accepts, received))

    admitted = []
    for frames in traffic:
        with suppress(ValueError):
            admitted += filter(accepts, [wire.decode(frames)])
    assert {one["type"] for one in admitted} == set(sent)
    metrics = Metrics(lambda: True, lambda: False)
    for message in IndependenceGuard(["H1", "L1"]).checked(admitted):
        assert summary(message).isprintable() and to_json(message | {"samples": None, "values": None})
        if message["type"] == "status":
            metrics.observe(network_status("", [message], []))


def test_the_listener_for_a_remote_lane(stack, rng):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        endpoint = f"tcp://127.0.0.1:{spare.getsockname()[1]}"
    listener = link.Listener(endpoint, Security(), stack)
    (header,) = Loaded(token="token").to_frames()
    send_raw(endpoint, handshake(b"DEALER") + bytes([0, len(header)]) + header, rng)
    (lane := mock(stack, zmq.DEALER)).connect(endpoint)
    for frames in variants(wire.decode([header]) | {"ifo": "H1"}, rng):
        lane.send_multipart(frames)
    while listener.receive(0.1):
        pass
    for _ in range(100):  # It may have been cut off among the others, and connect again.
        lane.send_multipart(Loaded(token="last").to_frames())
        if getattr(listener.receive(0.5), "token", None) == "last":
            break
    listener.send(Loaded(token="reply"))
    assert lane.poll(60_000) and receive(lane).token == "reply"


def test_a_remote_lane(stack, rng):
    def run():
        try:
            link.serve(search_end.last_endpoint.decode(), Security(), RemoteLane(stopping).reply, stopping)
        except RpstreamError as error:
            refusals.append(str(error))

    (search_end := mock(stack, zmq.ROUTER)).bind("tcp://127.0.0.1:*")
    stopping, refusals = threading.Event(), []
    (thread := threading.Thread(target=run)).start()
    stack.callback(stopping.set)
    lane, _ = search_end.recv_multipart()
    setup = LaneSetup(ifo="H1", share="name", terms={}, correlator={}, reconstructor={}, timeout=1)
    for frames in variants(wire.decode(setup.to_frames()), rng):
        search_end.send_multipart([lane, *frames])
    thread.join(60)
    assert len(refusals) == 1 and "is it the same release?" in refusals[0] and "\n" not in refusals[0]


def test_a_link_between_elements(stack, rng):
    inlet = stack.enter_context(open_inlet(stack.enter_context(zmq.Context()), ["tcp://127.0.0.1:*"]))
    (outlet := mock(stack, zmq.PUSH)).connect(inlet.last_endpoint.decode())
    kinds = set()
    for frames in variants(wire.decode(Loaded(ifo="H1", token="token").to_frames()), rng):
        outlet.send_multipart(frames)
        try:
            kinds.add(type(receive(inlet)))
        except wire.MalformedMessageError as error:
            kinds.add(type(error))
    assert kinds == {Loaded, wire.MalformedMessageError}


def test_the_metrics_server(stack, rng, logged, capfd):
    logged.set_level("INFO", "rpstream")
    Monitor("H1", 10).serve("0", False, stack)
    address = logged.records[-1].message.rpartition(" ")[2]
    send_raw(address, b"GET /health?a=b HTTP/1.1\r\nHost: here\r\nContent-Length: 99999999999\r\n\r\n", rng)
    send_raw(address, b"GET /" + b"x" * 100_000 + b" HTTP/1.1\r\n" + b"A: b\r\n" * 1000, rng, 3)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{address}/metrics") as reply:
        assert b"rpstream_alarms 0" in reply.read()
    assert "Traceback" not in capfd.readouterr().err
