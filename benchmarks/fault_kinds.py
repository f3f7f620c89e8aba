"""What can go wrong under a live network, for faults.py: its frames, its noise, its neighbours and its processes."""

import os
import resource
import signal
import socket
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress

import numpy as np
import zmq
from fault_scene import FRAME, IFOS, Fault, Scene

from rpstream import Subscriber

_LONGEST_AMBUSH = 160  # seconds of data


def level_step(scene: Scene) -> Iterator[int]:
    """To between 0.1 and 10 times the design's noise, and half of the time to one of those ends."""
    gap = int(scene.rng.choice([0, FRAME]))
    victims = scene.victims()
    for one in victims:
        one.level, one.mode = 10 ** np.clip(scene.rng.uniform(-2, 2), -1, 1), "gap"
    if gap:
        yield gap
    for one in victims:
        one.mode = "sound"


def _in_mode(mode: str, longest: int) -> Fault:
    def fault(scene: Scene) -> Iterator[int]:
        victims = scene.victims()
        for one in victims:
            one.mode = mode
        yield int(scene.rng.integers(FRAME, longest))
        for one in victims:
            one.mode = "sound"

    return fault


def misdated(scene: Scene) -> Iterator[int]:
    for one in scene.victims():
        second = scene.second + FRAME * int(scene.rng.choice([-100, 10, 225, 10**4]))
        one.write(second, 1e-21 * scene.rng.normal(size=FRAME * one.archive.sample_rate))
    yield FRAME


def repeated(scene: Scene) -> Iterator[int]:
    """The last frame over and over, or the strain of a while ago at an odd offset."""
    began, is_frozen = scene.second, scene.rng.random() < 0.5
    delay, offset = FRAME * int(scene.rng.integers(13, 20)), int(scene.rng.integers(1000))
    victims = scene.victims()
    for one in victims:
        one.impostor = lambda now, one=one: one.strain(began - FRAME) if is_frozen else one.strain(now - delay, offset)
    yield int(scene.rng.integers(FRAME, 100))
    for one in victims:
        one.impostor = None


def dependent(scene: Scene) -> Iterator[int]:
    """One detector's strain is another's, or the sum of both others', up to 10 ms late and perhaps inverted."""
    victim, *others = (scene.instruments[place] for place in scene.rng.permutation(len(IFOS)))
    sources, offset = others[: scene.rng.integers(1, 3)], int(scene.rng.integers(11))
    scale = scene.rng.choice([-1, 1]) / len(sources) ** 0.5
    victim.impostor = lambda now: scale * sum(one.strain(now, offset) for one in sources)
    yield int(scene.rng.integers(FRAME, 150))
    victim.impostor = None


def journal_reader(scene: Scene) -> Iterator[int]:
    path = scene.service.records(scene.any_search()) / "journal.sqlite"
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as reader:
        rows = reader.execute("SELECT key FROM state")
        rows.fetchone()
        yield int(scene.rng.integers(60, 200))


def greedy_subscriber(scene: Scene) -> Iterator[int]:
    """It asks to catch up over and over, and reads nothing."""
    with zmq.Context() as context, context.socket(zmq.SUB) as peer:
        peer.linger, peer.sndhwm, peer.rcvhwm = 0, 0, 1
        peer.connect(scene.service.endpoint(scene.any_search()))
        for number in range(20_000):
            peer.subscribe(f"catch-up/t{number}/recent/0")
        yield int(scene.rng.integers(60, 200))


def idle_connections(scene: Scene) -> Iterator[int]:
    path = scene.service.endpoint(scene.any_search()).removeprefix("ipc://")
    with ExitStack() as stack:
        with suppress(OSError):
            for _ in range(1100):
                stack.enter_context(socket.socket(socket.AF_UNIX)).connect(path)
        yield int(scene.rng.integers(60, 200))


def subscriber_beyond_the_journal(scene: Scene) -> Iterator[int]:
    """It must get the first candidate, if only from the injection that comes meanwhile."""
    with Subscriber(scene.service.endpoint("network"), "candidate", after=10**9) as subscriber:
        yield 100
        if (subscriber.receive(60) or {}).get("sequence") != 1:
            scene.complaints.append(f"{scene.second}: a subscriber from beyond the journal did not get all of it")


def _ambush(scene: Scene, name: str, is_busy: Callable[[], bool], work: str) -> Iterator[int]:
    """Kill a search in the middle of some work. It is stopped first, to make sure that the work is not yet done."""
    service, pid, is_over, has_struck = scene.service, scene.service.pid_of(name), threading.Event(), threading.Event()

    def watch() -> None:
        while pid and not is_over.is_set():
            if is_busy():
                os.kill(pid, signal.SIGSTOP)
                if is_busy():
                    service.is_disturbed = True
                    os.kill(pid, signal.SIGKILL)
                    has_struck.set()
                    return
                os.kill(pid, signal.SIGCONT)
            time.sleep(0)

    (watcher := threading.Thread(target=watch, daemon=True)).start()
    for _ in range(0, _LONGEST_AMBUSH, FRAME):
        if not has_struck.is_set():
            yield FRAME
    is_over.set()
    watcher.join()
    scene.notes.append(f"a kill {'struck' if has_struck.is_set() else 'missed'} {work}")
    if has_struck.is_set() and name == "network":
        service.process.wait()
        service.start()
    service.is_disturbed = False


def kill_during_a_refresh(scene: Scene) -> Iterator[int]:
    """A step in the noise brings one on. It runs in a thread of its own, which the process does not have otherwise."""
    victim = scene.instruments[scene.rng.integers(len(IFOS))]
    victim.level *= 3 if victim.level < 1 else 1 / 3
    pid = scene.service.pid_of(victim.archive.ifo)
    usual = set(os.listdir(f"/proc/{pid}/task")) if pid else set()  # noqa: PTH208
    yield from _ambush(
        scene,
        victim.archive.ifo,
        lambda: not usual.issuperset(os.listdir(f"/proc/{pid}/task")),  # noqa: PTH208
        "a refresh",
    )


def kill_during_a_roll(scene: Scene) -> Iterator[int]:
    """While a trigger file is half written."""
    folder = scene.service.records(name := scene.any_search()) / "triggers"
    yield from _ambush(scene, name, lambda: any(folder.glob("*/.*.partial")), "a roll")


def _signalled(first: signal.Signals, last: signal.Signals | None) -> Fault:
    """A daemon that is left stopped is the network's to deal with, and a network systemd's."""

    def fault(scene: Scene) -> Iterator[int]:
        service = scene.service
        is_network = scene.rng.random() < 0.4
        pid = service.process.pid if is_network else int(scene.rng.choice(service.pids()[1:]))
        service.is_disturbed = True
        os.kill(pid, first)
        yield int(scene.rng.integers(FRAME, 100))
        if last or is_network:
            with suppress(ProcessLookupError):
                os.kill(pid, last or signal.SIGKILL)
        if is_network and last != signal.SIGCONT:
            service.process.wait()
            service.start()
        service.is_disturbed = False

    return fault


def full_disk(scene: Scene) -> Iterator[int]:
    """Every write to a file fails: records, coinc files, the log and the JSON on standard output."""
    pids, (_, most) = scene.service.pids(), resource.getrlimit(resource.RLIMIT_FSIZE)
    for pid in pids:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, most))
    yield int(scene.rng.integers(30, 200))
    for pid in pids:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (most, most))


SURVIVED: dict[str, Fault] = {
    "level step": level_step,
    "gap": _in_mode("gap", 120),
    "late frames": _in_mode("late", 100),
    "corrupt frames": _in_mode("corrupt", 3 * FRAME),
    "misdated frame": misdated,
    "misnamed duration": _in_mode("misnamed", 2 * FRAME),
    "repeated samples": repeated,
    "dependent detector": dependent,
    "journal reader": journal_reader,
    "greedy subscriber": greedy_subscriber,
    "idle connections": idle_connections,
    "subscriber beyond the journal": subscriber_beyond_the_journal,
    "SIGSTOP, then SIGCONT": _signalled(signal.SIGSTOP, signal.SIGCONT),
    "full disk": full_disk,
}
FATAL: dict[str, Fault] = {
    "SIGSTOP for good": _signalled(signal.SIGSTOP, None),
    "kill -9": _signalled(signal.SIGKILL, None),
    "kill during a refresh": kill_during_a_refresh,
    "kill during a roll": kill_during_a_roll,
}
