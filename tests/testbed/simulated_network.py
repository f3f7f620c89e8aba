"""Small banks, sources in the sky, and replays of simulated detectors."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rpstream.bank.templates import Bank
from rpstream.factors.factorize import factorize
from rpstream.factors.model import Factors, Recipe
from rpstream.injections.signals import Merger
from rpstream.io.strain.archive import Archive
from rpstream.io.strain.injected import Injected
from rpstream.noise.conditioning import RATE
from rpstream.noise.curves import design_curve
from rpstream.pipeline.network.replay import replay_network
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Coincidence, Refresher, Settings
from testbed.harness import CURVE, START, noise

F_LOW = 25.0
SPACING = 8
"""Seconds between injections."""

# Frequent loud injections would otherwise be taken for a rise in the noise.
PINNED = Settings(stride=4, refresher=Refresher(psd=CURVE, normalize=False, drift_threshold=1))


def small_factors(count: int, lightest: float, heaviest: float) -> Factors:
    masses = np.sort(np.random.default_rng(0).uniform(lightest, heaviest, (2, count)), axis=0)
    bank, psd = Bank.of(*masses[::-1]).resolved(F_LOW), design_curve(CURVE)
    return Factors(bank, psd, Recipe(), list(factorize(bank, psd, Recipe())))


def isotropic(rng: np.random.Generator, number: int, mass1: float, mass2: float, distance: float) -> Merger:
    """The `number`th injection of a run."""
    time_ns = round((SPACING * (number + 2) + rng.uniform()) * 1e9) + START * 10**9
    ra, polarization, phase = rng.uniform(0, 2 * np.pi, 3)
    dec, inclination = np.arcsin(rng.uniform(-1, 1)), np.arccos(rng.uniform(-1, 1))
    return Merger(time_ns, mass1, mass2, distance, ra, dec, inclination, polarization, phase)


def detectors(ifos: Sequence[str], signals: Sequence[Merger], seed: int, seconds: int = 0) -> list[Archive]:
    seconds = seconds or SPACING * (len(signals) + 3)
    return [Injected(noise(seconds, RATE, seed, ifo), signals) for ifo in ifos]


def replayed(
    factors: Factors, archives: Sequence[Archive], settings: Settings, coincs: Path | None = None, **keys: Any
) -> Iterator[dict]:
    """Without estimates, unless they are asked for."""
    keys.setdefault("estimates", {"enabled": False})
    streams = {archive.ifo: messages_of(replay_nodes(settings, factors, archive)) for archive in archives}
    return replay_network(settings, Coincidence(**keys), factors, streams, coincs)
