"""Kill the daemon, or one of its elements, at random moments, and check what it leaves."""

import os
import random
import signal
import sqlite3
import subprocess
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import h5py

from rpstream import Subscriber
from rpstream.errors import InputError
from rpstream.injections.signals import Chirp
from rpstream.io.results.journal import Journal
from rpstream.io.results.trigger_file import read_messages
from rpstream.io.strain.injected import Injected
from rpstream.noise.curves import design_curve
from rpstream.stream import wire
from testbed import harness

SECONDS_A_RUN, SPACING = 24, 3.7
SETTINGS = """
source = { max_lag = inf, timeout = 600 }
refresher = { psd = "aLIGOZeroDetHighPower", normalize = false, drift_threshold = 1.0 }
emitter.event_threshold = 9
output.roll = 5
placement = { whitener = "front", projector = "front", correlator = "lane", reconstructor = "lane" }
"""


@dataclass(frozen=True)
class Outcome:
    events: int
    problems: list[str]


def check_records(directory: Path, published: list[dict]) -> list[str]:
    """Every file opens, and the journal holds exactly what was published."""
    problems = []
    for path in directory.glob("triggers/*/*.h5"):
        try:
            read_messages(path)
            with h5py.File(path) as file:
                file.visititems(lambda _, item: None if isinstance(item, h5py.Group) else item[()] is None or None)
        except (InputError, OSError) as error:
            problems.append(str(error))
    with closing(sqlite3.connect(directory / "journal.sqlite")) as database:
        problems += [line for (line,) in database.execute("PRAGMA integrity_check") if line != "ok"]
    with closing(Journal(directory / "journal.sqlite")) as journal:
        kept = [wire.decode(frames)["id"] for frames in journal.after("event", 0, 10**9)]
    if kept != [event["id"] for event in published] or len(set(kept)) < len(kept):
        problems.append(
            f"the journal has {len(kept)} events, {len(set(kept))} distinct; {len(published)} were published"
        )
    return problems


def survivors(session: int) -> list[int]:
    """The processes of a session that still run after a grace of ten seconds."""
    for _ in range(100):
        alive = []
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                state, _, _, own_session = stat.read_text().rpartition(")")[2].split()[:4]
                alive += [int(stat.parent.name)] * (int(own_session) == session and state != "Z")
        if not alive:
            break
        time.sleep(0.1)
    return alive


def run(folder: Path, factors: Path, kills: int, seed: int = 0) -> Outcome:
    rng, seconds = random.Random(seed), SECONDS_A_RUN * (kills + 1)
    times = [4 + SPACING * n for n in range(int((seconds - 6) / SPACING))]
    psd = design_curve(harness.CURVE)
    chirps = [Chirp(harness.START * 10**9 + round(time * 1e9), 35, 35, 20, psd, 25) for time in times]
    strain = Injected(harness.noise(seconds, 2048), chirps)
    command = harness.run_command(folder, folder / "frames", factors, SETTINGS)
    events, problems = [], []
    with Subscriber(harness.endpoint(folder), ["event", "status"], follow=True) as subscriber:
        for number in range(kills + 1):
            last = SECONDS_A_RUN * (number + 1)
            harness.write_frames(folder / "frames", strain, last - SECONDS_A_RUN, last)
            process = subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, start_new_session=True
            )
            moment = last - 0.5 if number == kills else rng.uniform(last - SECONDS_A_RUN, last - 4)
            for message in harness.messages(process, subscriber):
                events += [message] * (message["type"] == "event")
                if message.get("stop_ns", 0) / 1e9 - harness.START > moment:
                    break
            time.sleep(rng.uniform(0, 0.02))
            if number == kills:
                process.terminate()
            else:
                elements = [pid for pid in harness.process_tree(process.pid)[1:] if b"spawn_main" in _command_line(pid)]
                os.kill(rng.choice(elements) if number % 2 else process.pid, signal.SIGKILL)
            errors = process.communicate(timeout=60)[1].decode()
            expected = 0 if number == kills else 1 if number % 2 else -signal.SIGKILL
            if process.returncode != expected or "Traceback" in errors:
                problems.append(f"run {number} ended with status {process.returncode}: {errors}")
            problems += [f"process {pid} outlived run {number}" for pid in survivors(process.pid)]
        events += [message for message in iter(lambda: subscriber.receive(0.5), None) if message["type"] == "event"]
    found = [event["end_time"] - harness.START + event["end_time_ns"] / 1e9 for event in events]
    if len(found) != len(times) or any(abs(a - b) > 0.05 for a, b in zip(found, times, strict=True)):
        problems.append(f"{len(times)} mergers were injected, and {len(found)} events found")
    return Outcome(len(events), problems + check_records(folder / "records", events))


def _command_line(pid: int) -> bytes:
    return Path(f"/proc/{pid}/cmdline").read_bytes()
