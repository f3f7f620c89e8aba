"""What a program can depend on, read from whichever rpstream is installed. It uses no internal name."""

import inspect
import json
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import contextmanager

import msgpack
import zmq

import rpstream

RPSTREAM = [sys.executable, "-m", "rpstream"]
START = 1_400_000_000
IFOS = ("H1", "L1")
DESIGN = "aLIGOZeroDetHighPower"
ONE_DETECTOR = "--simulate", 16, "--inject", "10,36,29,20"
TWO_DETECTORS = "--simulate", 6, "--ifo", "H1", "--ifo", "L1", "--inject", "4.5,36,29,20", "--psd", DESIGN


def run(*arguments, cwd=None):
    return subprocess.run(
        [*RPSTREAM, *map(str, arguments)], cwd=cwd, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def commands():
    """Each command's flags, from its help."""
    names = re.findall(r"^  ([a-z]+) ", run("--help").partition("Commands:")[2], re.MULTILINE)
    helps = {name: run(*name.split(), "--help").partition("Options:")[2] for name in ("", *names)}
    flags = {name: re.findall(r"^  (?:(-\w), )?(--[\w-]+)", text, re.MULTILINE) for name, text in helps.items()}
    return sorted(
        {*names, *(f"{name} {flag}".strip() for name in flags for pair in flags[name] for flag in pair if flag)}
    )


def python_names():
    """Each public name, method and argument. An argument's position and default are part of it."""
    found = {name: getattr(rpstream, name) for name in rpstream.__all__}
    for name, kind in list(found.items()):
        if inspect.isclass(kind) and not issubclass(kind, Exception):
            found |= {f"{name}.{key}": value for key, value in vars(kind).items() if not key.startswith("_")}
    names = list(found)
    for name, function in found.items():
        if callable(function) and function is not rpstream.RpstreamError:
            for place, one in enumerate(inspect.signature(function).parameters.values()):
                default = "" if one.default is one.empty else f"={one.default!r}"
                names.append(f"{name}({'*' if one.kind is one.KEYWORD_ONLY else place}: {one.name}{default})")
    return sorted(names)


def fields_of(value, path):
    """Dotted names with their types. Detectors' names are data, and null says nothing of a type."""
    if isinstance(value, dict) and value.keys() == {"frame", "dtype", "shape"}:
        return {path, f"{path}: array of {value['dtype']}"}
    if isinstance(value, dict):
        inner = (fields_of(item, f"{path}.{'IFO' if key in IFOS else key}") for key, item in value.items())
        return {path}.union(*inner)
    return {path} if value is None or path.endswith(".lag") else {path, f"{path}: {type(value).__name__}"}


def message_fields(recorded):
    headers = [msgpack.unpackb(frames[1]) for frames in recorded]
    owners = [("network " if header.get("ifo") == "network" else "") + header["type"] for header in headers]
    return sorted(set().union(*map(fields_of, headers, owners)))


def one_of_each(recorded):
    """For each topic and sender, the last message that has data in it."""
    kept = {}
    for frames in recorded:
        header = msgpack.unpackb(frames[1])
        if header.get("state", "searching") == "searching" and not header.get("history"):
            kept[header["type"], header.get("ifo")] = frames
    return list(kept.values())


def printed_fields(printed):
    messages = map(json.loads, printed.splitlines())
    return sorted(set().union(*(fields_of(message, f"printed {message['type']}") for message in messages)))


def served(port):
    """The routes, the keys of /health, and the metrics with their labels."""

    def get(route):
        try:
            return urllib.request.urlopen(f"http://127.0.0.1:{port}{route}", timeout=60).read().decode()
        except urllib.error.HTTPError as error:
            assert error.code == 503, route
            return error.read().decode()

    metrics = re.findall(r"^(rpstream_\w+(?:\{\w+)?)", get("/metrics"), re.MULTILINE)
    return sorted(
        {*(f"/metrics {name}" for name in metrics), *(f"/health {key}" for key in json.loads(get("/health")))}
    )


def play(folder, last):
    """Mergers come 10.5 and 30.5 s after START."""
    strain = ["--simulate", 48, "--ifo", "H1", "--ifo", "L1", "--inject", "10.5,36,29,20", "--inject", "30.5,36,29,20"]
    run("play", *strain, "--frames", folder / "frames", "--speed", 1000, "--end", START + last)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def listening(folder, *names):
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.rcvhwm, subscriber.rcvtimeo = 0, 120_000
        subscriber.subscribe("")
        for name in names:
            subscriber.connect(f"ipc://{folder}/{name}")
        yield subscriber


def record(folder, arguments, ifo, until):
    """Run a daemon or a network in `folder` up to a second. Returns its raw messages and what its server offers."""
    port, recorded = free_port(), []
    flags = ["--publish", f"ipc://{folder}/{ifo}.socket", "--wait-for-subscribers", 1, "--metrics", port]
    command = [*RPSTREAM, "run", *map(str, [*arguments, *flags])]
    with listening(folder, f"{ifo}.socket") as subscriber, subprocess.Popen(command, cwd=folder) as process:
        try:
            deadline = time.monotonic() + 120
            while not recorded or not _has_reached(recorded[-1], until):
                assert time.monotonic() < deadline
                recorded.append(subscriber.recv_multipart())
            routes = served(port)
        finally:
            process.send_signal(signal.SIGTERM)
        while recorded[-1][0] != b"end":
            recorded.append(subscriber.recv_multipart())
    assert process.returncode == 0
    return recorded, routes


def _has_reached(frames, second):
    return frames[0] == b"status" and msgpack.unpackb(frames[1])["stop_ns"] > (START + second - 0.5) * 1e9


def daemon(folder, until):
    source = ["--frames", "frames", "--channel", "H1:GDS-CALIB_STRAIN"]
    return record(folder, [*source, "--factors", "factors.h5", "--psd", DESIGN, "-o", "daemon"], "H1", until)


def network(folder, until):
    return record(folder, ["network.toml"], "network", until)
