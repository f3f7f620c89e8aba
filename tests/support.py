"""Helpers for tests that run the chain or the command."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rpstream.bank.templates import Bank
from rpstream.factors.factorize import factorize
from rpstream.factors.model import Factors, Recipe
from rpstream.noise.curves import design_curve
from rpstream.noise.simulation import ColouredNoise
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Settings
from rpstream.ranking.triggers import joined

RPSTREAM = [sys.executable, "-m", "rpstream"]
CURVE = design_curve("aLIGOZeroDetHighPower")
START = 1_400_000_000

# A network's estimates cost seconds of CPU. The line goes before any table of a pipeline file.
NO_ESTIMATES_FILE = Path(__file__).with_name("no-estimates.toml")
NO_ESTIMATES = NO_ESTIMATES_FILE.read_text()


def rpstream(*arguments, check=True, estimates=False, **options):
    """A search that has no pipeline file makes no estimates, unless they are asked for."""
    if not estimates and arguments[:1] in [("replay",), ("search",), ("rank",)] and "--pipeline" not in arguments:
        arguments = arguments[0], "--pipeline", NO_ESTIMATES_FILE, *arguments[1:]
    result = subprocess.run([*RPSTREAM, *map(str, arguments)], capture_output=True, text=True, **options)
    assert not check or result.returncode == 0, result.stderr
    return result


def json_lines(text, kind=None):
    return [message for message in map(json.loads, text.splitlines()) if kind in (None, message["type"])]


def noise(seconds, seed=0, psd=CURVE, rate=2048, ifo="H1"):
    return ColouredNoise(psd, START * rate, (START + seconds) * rate, ifo, rate, seed)


def at(seconds):
    """GPS nanoseconds of a time after START."""
    return START * 10**9 + round(seconds * 1e9)


def event_time(event):
    """Seconds after START."""
    return event["end_time"] - START + event["end_time_ns"] / 1e9


def random_bank(count, mass1, mass2, spin=0.0, f_low=25.0, seed=0):
    rng = np.random.default_rng(seed)
    masses = rng.uniform(*mass1, count), rng.uniform(*mass2, count)
    return Bank.of(*masses, *rng.uniform(-spin, spin, (2, count))).resolved(f_low)


def factors_of(bank, psd=CURVE, **recipe):
    return Factors(bank, psd, Recipe(**recipe), list(factorize(bank, psd, Recipe(**recipe))))


@dataclass
class Results:
    messages: list

    def of(self, kind):
        return [message for message in self.messages if message["type"] == kind]

    @property
    def events(self):
        return self.of("event")

    @property
    def triggers(self):
        parts = self.of("triggers")
        return joined([{k: v for k, v in part.items() if isinstance(v, np.ndarray)} for part in parts])

    def trigger_near(self, row, time_ns):
        """The loudest trigger of one template within 10 ms."""
        triggers = self.triggers
        near = np.flatnonzero((triggers["template_id"] == row) & (np.abs(triggers["time_ns"] - time_ns) < 10**7))
        return {name: column[near[triggers["snr"][near].argmax()]] for name, column in triggers.items()}


def search(factors, archive, psd=None, **settings):
    """Replay through the chain in this process. `settings` are the tables and keys of a pipeline file."""
    return Results(list(messages_of(replay_nodes(Settings.model_validate(settings), factors, archive, psd=psd))))
