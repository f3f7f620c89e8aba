"""Is p_astro calibrated? python benchmarks/p_astro.py FACTORS.h5 [SECONDS] [SEED]

Black-hole mergers are drawn from the population model, at rates so high that noise and signals give about as many weak
candidates, and go into two simulated detectors. The bank should be that of `rpstream bank --preset heavy`.
"""

import sys
from pathlib import Path

import numpy as np
from testbed.harness import START
from testbed.simulated_network import PINNED, detectors, replayed

from rpstream.bank.population import at_distance, draw_sources
from rpstream.injections.signals import Merger
from rpstream.io.banks.factor_file import read_factors
from rpstream.messages import merger_ns
from rpstream.model import default_model

POPULATION = default_model().population

SPACING = 4.0
"""Mean seconds between mergers, most of which are far too weak to be found."""

LEAD_IN = 64


def population(seconds: int, rng: np.random.Generator) -> tuple[list[Merger], float]:
    """And their rate. Those of light black holes, and those too far to matter, are left out."""
    distances = np.geomspace(10, 40_000, 2000)
    redshifts, density = at_distance(POPULATION, distances)
    shells = density * np.log(distances[1] / distances[0])
    sources, weights = draw_sources(POPULATION, "BBH", 50_000, rng)
    rows, places = rng.choice(len(sources), 10**6, p=weights), rng.choice(len(shells), 10**6, p=shells / shells.sum())
    stretch = 1 + redshifts[places]
    chirp_mass = sources.chirp_mass[rows] * stretch
    # An overestimate of the SNR of the best-placed source, in two detectors of design sensitivity.
    highest = 5500 * np.minimum(chirp_mass, 70) ** (5 / 6) / 1.22 ** (5 / 6) / distances[places]
    matters = np.flatnonzero((highest > 14) & (chirp_mass > 14))
    rate, signals = 1 / SPACING / (shells.sum() * len(matters) / len(rows)), []
    for pick in rng.choice(matters, rng.poisson((seconds - LEAD_IN - 4) / SPACING)):
        source, time = sources[int(rows[pick])], rng.uniform(LEAD_IN, seconds - 4)
        masses = (float(mass[0] * stretch[pick]) for mass in (source.mass1, source.mass2))
        ra, polarization, phase = rng.uniform(0, 2 * np.pi, 3)
        angles = ra, np.arcsin(rng.uniform(-1, 1)), np.arccos(rng.uniform(-1, 1)), polarization, phase
        spins = 0, 0, source.spin1z[0], 0, 0, source.spin2z[0]
        time_ns = START * 10**9 + round(time * 1e9)
        signals.append(Merger(time_ns, *masses, distances[places[pick]], *angles, spins, f_lower=12))
    return signals, rate


def main(path: Path, seconds: int = 10_000, seed: int = 0) -> None:
    factors = read_factors(path)
    signals, rate = population(seconds, np.random.default_rng(seed))
    rates = {name: usual * rate / POPULATION.rates["BBH"] for name, usual in POPULATION.rates.items()}
    print(f"{len(signals)} mergers, at {rate / POPULATION.rates['BBH']:.0f} times the default rates", flush=True)
    times, found = np.array([one.time_ns for one in signals]), []
    archives = detectors(["H1", "L1"], signals, seed, seconds)
    for message in replayed(factors, archives, PINNED, max_far=0.1, merger_rates=rates):
        if message["type"] == "candidate" and merger_ns(message) > (START + LEAD_IN) * 10**9:
            is_real = np.abs(times - merger_ns(message)).min() < 6e7
            found.append((1 - message["p_astro"]["Terrestrial"], is_real, message["single_detector"]))
    p_astro, is_real, is_single = np.array(found).T
    print(
        f"{len(found)} candidates, {is_single.sum():.0f} of one detector; chance alone makes {0.12 / SPACING:.0%} real"
    )
    for low, high in (0, 0.1), (0.1, 0.3), (0.35, 0.65), (0.7, 0.9), (0.9, 1):
        own = (p_astro > low) & (p_astro <= high)
        error = np.sqrt(np.sum(p_astro[own] * (1 - p_astro[own])))
        print(
            f"p_astro {low} to {high}: {own.sum()} candidates, {is_real[own].sum():.0f} injected, "
            f"{p_astro[own].sum():.1f} ± {error:.1f} expected"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
