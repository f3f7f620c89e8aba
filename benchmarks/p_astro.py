"""Is p_astro calibrated? python benchmarks/p_astro.py FACTORS.h5 [SECONDS] [SEED]

Mergers of every class are drawn from the population model, within the bank's chirp masses, and go into two simulated
detectors. Their rates are so high that noise and signals give about as many weak candidates. Half of the time is one
run, and the other half is runs of two minutes. The bank may be that of `rpstream bank --preset heavy`, or a slice of
chirp mass. A slice should be 20% wide or more, as p_astro takes no account of its edges.

So many signals would raise the noise model, as real ones do not. So every run has the background that one run of noise
alone had at the same time, up to ten minutes.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import lal
import numpy as np
from scipy import spatial
from testbed.harness import START
from testbed.simulated_network import PINNED, detectors

from rpstream.bank.population import at_distance, draw_sources, intrinsic_coordinates
from rpstream.coincidence.background import RollingBackground
from rpstream.coincidence.network import Network
from rpstream.factors.model import Factors
from rpstream.injections.signals import Merger
from rpstream.io.banks.factor_file import read_factors
from rpstream.messages import merger_ns
from rpstream.model import default_model
from rpstream.noise.spans import FOR_EVER
from rpstream.pipeline.network.replay import network_of, with_candidates
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Coincidence
from rpstream.sites import site

POPULATION = default_model().population
IFOS = "H1", "L1"
SPACING = 3.0  # mean seconds between mergers, most of which are too weak to be found
QUIETEST = 4.0  # network SNR of those that are injected
REACH = 0.06  # seconds between a merger and its candidate
CHANCE = 2 * REACH / SPACING  # that a candidate of noise has a merger beside it
LEAD_IN, SHORT_RUN, QUIET_RUN, LEAD_OUT = 30, 120, 600, 4  # seconds
MAX_FAR = 0.1  # Hz
DRAWS = 400_000  # of each class
LEAST_SHARE = 0.01  # of the mergers, for a class to be reported
BINS = (0, 0.1), (0.1, 0.3), (0.3, 0.7), (0.7, 0.9), (0.9, 1)


@dataclass(frozen=True)
class Source:
    kind: str
    merger: Merger  # at time 0, with its longitude for its right ascension
    rate: float  # Hz that it stands for, at the model's merger rates

    def at(self, second: float) -> Merger:
        ra = (self.merger.ra + lal.GreenwichMeanSiderealTime(START + second)) % (2 * np.pi)
        return replace(self.merger, time_ns=START * 10**9 + round(second * 1e9), ra=ra)


class QuietBackground:
    """Stands in for a network's background, and goes through the states of one that saw only noise."""

    def __init__(self, states: dict[int, tuple]) -> None:
        self.pages, self._states = RollingBackground(), states
        self.add({}, [], -FOR_EVER)

    def add(self, new: object, seeds: object, now_ns: int) -> None:
        self.models, self.significance = self._states[max(time for time in self._states if time <= now_ns)]

    def refit(self, *_: object) -> None:
        """It learns nothing."""

    leave_out = note_strain = refit


def messages(network: Network, signals: list[Merger], seconds: int, rng: np.random.Generator) -> Iterator[dict]:
    archives, factors = detectors(IFOS, signals, int(rng.integers(2**31)), seconds), network.statistic.factors
    return with_candidates(network, {one.ifo: messages_of(replay_nodes(PINNED, factors, one)) for one in archives})


def quiet_states(factors: Factors, rng: np.random.Generator) -> dict[int, tuple]:
    network = network_of(PINNED, Coincidence(max_far=MAX_FAR), factors, IFOS, None, 0)
    states = {}
    for _ in messages(network, [], QUIET_RUN, rng):
        states[network.counted_ns] = network.background.models, network.background.significance
    return states


def sources_of(kind: str, factors: Factors, rng: np.random.Generator) -> Iterator[Source]:
    """Those above QUIETEST, if each is as loud as the template nearest to it."""
    gain = np.sqrt(len(IFOS)) / QUIETEST
    distances = np.geomspace(1, min(gain * factors.sigmas.max(), 40_000), 4000)
    redshifts, density = at_distance(POPULATION, distances)
    shells = POPULATION.rates[kind] * density * np.log(distances[1] / distances[0])
    binaries, shares = draw_sources(POPULATION, kind, DRAWS, rng)
    binaries, places = binaries[rng.choice(DRAWS, DRAWS, p=shares)], rng.choice(4000, DRAWS, p=shells / shells.sum())
    stretch, distances = 1 + redshifts[places], distances[places]

    own, templates = intrinsic_coordinates(binaries), intrinsic_coordinates(factors.bank)
    own[0] += np.log(stretch)
    rows = np.flatnonzero((own[0] > templates[0].min()) & (own[0] < templates[0].max()))
    tree = spatial.KDTree(templates.T / POPULATION.template_reach)
    sigmas = factors.sigmas[tree.query(own.T[rows] / POPULATION.template_reach)[1]]
    may_matter = gain * sigmas > distances[rows]
    for row, sigma in zip(rows[may_matter], sigmas[may_matter], strict=True):
        longitude, polarization, phase = rng.uniform(0, 2 * np.pi, 3)
        dec, cosine = np.arcsin(rng.uniform(-1, 1)), rng.uniform(-1, 1)
        patterns = [lal.ComputeDetAMResponse(site(ifo).response, longitude, dec, polarization, 0) for ifo in IFOS]
        if sigma * np.linalg.norm(np.multiply(patterns, [(1 + cosine**2) / 2, cosine])) > QUIETEST * distances[row]:
            masses = binaries.mass1[row] * stretch[row], binaries.mass2[row] * stretch[row]
            angles = longitude, dec, np.arccos(cosine), polarization, phase
            spins = 0, 0, binaries.spin1z[row], 0, 0, binaries.spin2z[row]
            merger = Merger(0, *masses, distances[row], *angles, spins, f_lower=0.8 * factors.f_low)
            yield Source(kind, merger, shells.sum() / DRAWS)


def run(
    factors: Factors, sources: list[Source], states: dict[int, tuple], seconds: int, rng: np.random.Generator
) -> Iterator[dict]:
    """Each candidate's p_astro, with its `second` in the run and the `kind` of the merger beside it, if any."""
    rates = np.array([one.rate for one in sources])
    times = rng.uniform(LEAD_IN, seconds, rng.poisson((seconds - LEAD_IN) / SPACING))
    drawn = [sources[row] for row in rng.choice(len(sources), len(times), p=rates / rates.sum())]
    signals = [one.at(time) for one, time in zip(drawn, times, strict=True)]
    raised = {kind: usual / SPACING / rates.sum() for kind, usual in POPULATION.rates.items()}
    network = network_of(PINNED, Coincidence(max_far=MAX_FAR, merger_rates=raised), factors, IFOS, None, 0)
    network.background = QuietBackground(states)
    for message in messages(network, signals, seconds + LEAD_OUT, rng):
        if message["type"] == "candidate" and LEAD_IN < (second := merger_ns(message) / 1e9 - START) < seconds:
            nearest = np.abs(times - second).argmin()
            kind = drawn[nearest].kind if abs(times[nearest] - second) < REACH else None
            yield message["p_astro"] | {"second": second, "kind": kind}


def report(title: str, chances: np.ndarray, is_real: np.ndarray, by_chance: float) -> None:
    print(title)
    expected = chances + (1 - chances) * by_chance
    for low, high in BINS:
        own = (chances > low) & (chances <= high)
        print(
            f"  {low} to {high}: {own.sum()} candidates, {is_real[own].sum()} injected, "
            f"{expected[own].sum():.1f} ± {np.sqrt(expected[own] @ (1 - expected[own])):.1f} expected"
        )


def main(path: Path, seconds: int = 8000, seed: int = 0) -> list[dict]:
    factors, rng = read_factors(path), np.random.default_rng(seed)
    sources = [one for kind in POPULATION.rates for one in sources_of(kind, factors, rng)]
    rates = {kind: sum(one.rate for one in sources if one.kind == kind) for kind in POPULATION.rates}
    total = sum(rates.values())
    print(f"a merger every {SPACING} s, at {1 / SPACING / total:.3g} times the model's rates", flush=True)
    lengths = [seconds // 2] + [SHORT_RUN] * (seconds // 2 // SHORT_RUN)
    states = quiet_states(factors, rng)
    found = [one for length in lengths for one in run(factors, sources, states, length, rng)]

    kinds, times = np.array([one["kind"] or "" for one in found]), np.array([one["second"] for one in found])
    p_astro = np.array([1 - one["Terrestrial"] for one in found])
    for title, own in (f"{LEAD_IN} to {SHORT_RUN} s into a run", times < SHORT_RUN), ("later", times >= SHORT_RUN):
        report(f"p_astro, {title}", p_astro[own], kinds[own] != "", CHANCE)
    for kind in (kind for kind in rates if rates[kind] > LEAST_SHARE * total):
        chances = np.array([one[kind] for one in found])
        report(
            f"{kind}, {rates[kind] / total:.0%} of the mergers", chances, kinds == kind, CHANCE * rates[kind] / total
        )
    return found


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
