"""Signals that are in the bank, and what the search makes of them."""

from collections.abc import Sequence

import numpy as np

from rpstream.bank.templates import Bank
from rpstream.elements.sources.archive import ArchiveSource
from rpstream.factors.factorize import factorize
from rpstream.factors.model import Factors, Recipe
from rpstream.injections.signals import Chirp
from rpstream.io.strain.archive import Archive
from rpstream.io.strain.injected import Injected
from rpstream.messages import merger_ns
from rpstream.noise.curves import design_curve
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Emitter, Refresher, Settings
from testbed import harness

# Masses, spins and the lowest frequency, which keeps each signal well within two minutes of data.
SOURCES = [
    (1.4, 1.4, 0.0, 50),
    (10, 1.4, 0.3, 30),
    (10, 10, 0.0, 20),
    (40, 30, 0.95, 20),
    (70, 50, -0.5, 20),
    (140, 95, 0.0, 20),
    (200, 200, 0.0, 20),
    (450, 50, 0.0, 20),
]
_SETTINGS = Settings(
    stride=2, refresher=Refresher(normalize=False, drift_threshold=1), emitter=Emitter(event_threshold=2)
)


def recovered(noise: Archive, source: Sequence[float], snrs: Sequence[float]) -> tuple[list[dict], int]:
    """The best event of each injection, which come 16 s apart, and the gates that the noise alone does not have."""
    mass1, mass2, spin, f_low = source
    curve, bank = design_curve(harness.CURVE), Bank.of(mass1, mass2, spin, spin).resolved(f_low)
    factors = Factors(bank, curve, Recipe(), list(factorize(bank, curve, Recipe())))
    psd = ArchiveSource(noise).first_psd(f_low, 128)
    times = (noise.segments[0][0] // noise.sample_rate + 20 + 16 * np.arange(len(snrs))) * 10**9 + 370_000_000
    chirps = [
        Chirp(int(time), mass1, mass2, snr, psd, f_low, spin, spin) for time, snr in zip(times, snrs, strict=True)
    ]
    messages = list(messages_of(replay_nodes(_SETTINGS, factors, Injected(noise, chirps), psd=psd)))
    events = [message for message in messages if message["type"] == "event"]
    near = [[event for event in events if abs(merger_ns(event) - time) < 1e8] for time in times]
    gates = [gate for message in messages for gate in message.get("gates", [])]
    gated = sum(any(start - 5e8 < time < stop + 3e9 for time in times) for start, stop in gates)
    return [max(found, key=lambda event: event["snr"]) for found in near if found], gated
