"""Does a live network tell glitches from mergers? python benchmarks/glitches.py FACTORS.h5 CLIPS.h5 [PSD] [SEED]

CLIPS.h5 holds real whitened glitches, which are coloured with the PSD. The bank should reach from neutron stars to a
total mass of 500, and start at 15 Hz, as that of make_model.py does. Three replays of H1 and L1 have the glitches
alone, inspirals with a glitch just before the merger, and mergers so heavy that they look like glitches.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from testbed.glitches import coloured, lay_clip, real_clips
from testbed.harness import START
from testbed.simulated_network import replayed

from rpstream.factors.model import Factors
from rpstream.injections.signals import Chirp
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.spectra import read_psd
from rpstream.io.strain.injected import Injected
from rpstream.messages import merger_ns
from rpstream.noise.conditioning import RATE
from rpstream.noise.psd import Psd
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Emitter, Settings

IFOS = "H1", "L1"
LEAD_IN = 64  # seconds
TRIALS = 60
MONTHLY = 1 / (30 * 86400)
SETTINGS = Settings(stride=4, emitter=Emitter(event_threshold=4))


class Scene:
    """Trials at even spacings in the white noise of two detectors."""

    def __init__(self, psd: Psd, rng: np.random.Generator, spacing: int) -> None:
        self.psd = psd
        self.times = LEAD_IN + spacing * (np.arange(TRIALS) + 1) + rng.uniform(0, 1, TRIALS)
        self.white = rng.standard_normal((len(IFOS), (LEAD_IN + spacing * (TRIALS + 1)) * RATE))

    def chirps(self, masses: np.ndarray, snr: float, f_low: float) -> list[Chirp]:
        times_ns = START * 10**9 + np.round(self.times * 1e9).astype(int)
        return [
            Chirp(int(time_ns), *pair[:2], snr, self.psd, f_low, *pair[2:])
            for time_ns, pair in zip(times_ns, masses, strict=True)
        ]

    def archives(self, signals: Sequence[Chirp] = ()) -> list[Injected]:
        return [
            Injected(coloured(one, self.psd, ifo, START), signals) for ifo, one in zip(IFOS, self.white, strict=True)
        ]

    def near_each(self, messages: Sequence[dict], kind: str, reach: float) -> list[list[dict]]:
        own = [(merger_ns(one) / 1e9 - START, one) for one in messages if one["type"] == kind]
        return [[one for found, one in own if abs(found - time) < reach] for time in self.times]


def glitches_alone(factors: Factors, clips: list[np.ndarray], scene: Scene) -> None:
    for trial, time in enumerate(scene.times):
        lay_clip(scene.white[trial // len(clips) % len(IFOS)], clips[trial % len(clips)], time)
    found = scene.near_each(list(replayed(factors, scene.archives(), SETTINGS)), "candidate", 4)
    chances = [max((1 - one["p_astro"]["Terrestrial"] for one in near), default=0) for near in found]
    mistaken = sum(chance > 0.1 for chance in chances)
    print(f"{TRIALS} glitches: {mistaken} have p_astro above 0.1; the highest is {max(chances):.3f}")


def inspirals(factors: Factors, clips: list[np.ndarray], scene: Scene, rng: np.random.Generator) -> None:
    for trial, time in enumerate(scene.times):
        lead = np.exp(rng.uniform(np.log(0.3), np.log(10)))
        lay_clip(scene.white[trial % len(IFOS)], clips[trial % len(clips)], time - lead)
    bank = factors.bank
    stars = bank[rng.choice(np.flatnonzero((bank.mass1 < 2) & (bank.chirp_mass > 1.15)), TRIALS)]
    signals = scene.chirps(np.transpose([stars.mass1, stars.mass2, stars.spin1z, stars.spin2z]), 10, stars.f_lower[0])
    found = scene.near_each(list(replayed(factors, scene.archives(signals), SETTINGS)), "candidate", 0.2)
    good = [any(len(one["ifos"]) == len(IFOS) and one["p_astro"]["BNS"] > 0.9 for one in near) for near in found]
    print(f"{TRIALS} inspirals of SNR 10 in each, after a glitch: {sum(good)} are in both, with BNS above 0.9")


def heavy_mergers(factors: Factors, scene: Scene, rng: np.random.Generator) -> None:
    totals, ratios = rng.uniform(250, 500, TRIALS), rng.uniform(0.5, 1, TRIALS)
    masses = np.transpose([totals / (1 + ratios), totals * ratios / (1 + ratios)])
    alone = scene.archives(scene.chirps(masses, 15, factors.f_low))[0]
    events = scene.near_each(list(messages_of(replay_nodes(SETTINGS, factors, alone))), "event", 0.3)
    ranks = [max((one["ranking_snr"] for one in near), default=0) for near in events]
    print(
        f"{TRIALS} heavy mergers of SNR 15 in one detector: median rank {np.median(ranks):.1f}, lowest {min(ranks):.1f}"
    )

    both = scene.archives(scene.chirps(masses, 12 / np.sqrt(len(IFOS)), factors.f_low))
    found = scene.near_each(list(replayed(factors, both, SETTINGS)), "candidate", 0.3)
    rare = sum(any(one["far"] < MONTHLY for one in near) for near in found)
    print(f"at a network SNR of 12 in two: {rare} are rarer than one a month")


def main(factor_file: str, clip_file: str, curve: str = "aLIGOZeroDetHighPower", seed: str = "0") -> None:
    factors, psd, rng = read_factors(Path(factor_file)), read_psd(curve), np.random.default_rng(int(seed))
    clips = [clip for _, clip in real_clips(Path(clip_file))]
    glitches_alone(factors, clips, Scene(psd, rng, spacing=32))
    inspirals(factors, clips, Scene(psd, rng, spacing=72), rng)
    heavy_mergers(factors, Scene(psd, rng, spacing=24), rng)


if __name__ == "__main__":
    main(*sys.argv[1:])
