"""Precession and higher modes. KIND is precessing or higher-modes; docs/performance.md has the banks for each.

python benchmarks/generic.py accuracy KIND                  50 random templates against PyCBC's filter
python benchmarks/generic.py coverage KIND BANK.hdf         fitting factors, by PyCBC's match
python benchmarks/generic.py volume KIND FACTORS.h5 COUNT   two detectors, beside the bank's aligned part alone
python benchmarks/generic.py harmonics KIND BANK.hdf        a template for each orientation, or sums over harmonics
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from pycbc.filter import match
from testbed.generic_sources import PSD, against_pycbc, made_aligned, noise_series, population, series
from testbed.harness import START
from testbed.simulated_network import PINNED, detectors

from rpstream.bank.fitting_factors import fitting_factors
from rpstream.bank.placement.comb import Comb
from rpstream.bank.placement.harmonics import Harmonics
from rpstream.bank.templates import Bank
from rpstream.coincidence.network import Network
from rpstream.factors.factorize import factorize
from rpstream.factors.model import Factors, Recipe
from rpstream.injections.signals import SPINS, Merger
from rpstream.io.banks import read_bank
from rpstream.io.banks.factor_file import read_factors
from rpstream.messages import merger_ns
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import FOR_EVER
from rpstream.pipeline.network.replay import with_candidates
from rpstream.pipeline.replay import messages_of, replay_nodes

IFOS, LEAD_IN, SPACING = ("H1", "L1"), 280, 3.2
SNRS = 6.0, 15.0
"""The injections' network SNRs are even in their logarithm between these. A louder signal counts as found."""


def accuracy(kind: str) -> None:
    bank = population(kind, 50, np.random.default_rng(0), width=1).resolved(15)
    errors, delays = against_pycbc(Factors(bank, PSD, Recipe(), list(factorize(bank, PSD, Recipe()))), list(range(50)))
    print(f"SNR over PyCBC's: mean {errors.mean():+.3%}, worst {errors[np.abs(errors).argmax()]:+.2%}")
    print(f"time: at most {np.abs(delays).max() * 1e3:.2f} ms off")


def coverage(kind: str, path: str) -> None:
    bank, sources = read_bank(Path(path)).resolved(15), population(kind, 400, np.random.default_rng(1))
    for name, templates in ("aligned", bank[~bank.is_generic]), ("all", bank):
        factors = []
        for number, (row, _) in enumerate(fitting_factors(sources, templates, PSD)):
            pair = series(sources[number], 16), series(templates[row], 16)
            factors.append(match(*pair, noise_series(16), sources.f_lower[0], 1000, subsample_interpolation=True)[0])
        (low, median), cube = np.quantile(factors, [0.1, 0.5]), np.mean(np.power(factors, 3))
        print(f"{name}: {len(templates)} templates; median {median:.4f}, 90% above {low:.3f}, mean cube {cube:.2f}")


def injections(sources: Bank, first: float, rng: np.random.Generator) -> tuple[list[Merger], np.ndarray]:
    """Drawn from `sources` in proportion to the volume within which each is seen, and their network SNRs."""
    signals, reach = [], []
    for row in range(len(sources)):
        own = {
            name: sources.column(name)[row].item()
            for name in ("mass1", "mass2", "inclination", "coa_phase", "polarization", "approximant")
        }
        sky = {"ra": rng.uniform(0, 2 * np.pi), "dec": np.arcsin(rng.uniform(-1, 1))}
        spins, f_low = tuple(sources.column(name)[row] for name in SPINS), sources.f_lower[row]
        one = Merger(START * 10**9, distance=1, spins=spins, f_lower=0.9 * f_low, f_ref=f_low, **own, **sky)
        signals.append(one)
        reach.append(network_snr(one, f_low))
    volumes, count = np.cumsum(np.power(reach, 3)), len(sources) // 2
    picks = rng.permutation(np.searchsorted(volumes, (np.arange(count) + 0.5) / count * volumes[-1]))
    snrs, placed = rng.permutation(SNRS[0] * (SNRS[1] / SNRS[0]) ** ((np.arange(count) + 0.5) / count)), []
    for number, (pick, snr) in enumerate(zip(picks, snrs, strict=True)):
        seconds = first + SPACING * number
        ra = signals[pick].ra + 2 * np.pi * seconds / 86164.1  # It keeps its place over the detectors.
        placed.append(
            replace(signals[pick], time_ns=START * 10**9 + round(seconds * 1e9), ra=ra, distance=reach[pick] / snr)
        )
    return placed, snrs


def network_snr(signal: Merger, f_low: float) -> float:
    spectra, seconds = np.fft.rfft([signal.strain(ifo, RATE) for ifo in IFOS]) / RATE, int(np.ptp(signal.span))
    frequencies = np.arange(spectra.shape[1]) / seconds
    return float(np.sqrt(4 / seconds * np.sum(np.abs(spectra) ** 2 * (frequencies >= f_low) / PSD.at(frequencies))))


def candidates(factors: Factors, signals: list[Merger]) -> Iterator[dict]:
    """The background is that of the noise before the injections, as so many would swamp it."""
    network = Network(factors, IFOS, 3e-3, np.inf, 1, 1)
    strains = detectors(IFOS, signals, 3, signals[-1].time_ns // 10**9 - START + 4)
    streams = {strain.ifo: messages_of(replay_nodes(PINNED, factors, strain)) for strain in strains}
    for message in with_candidates(network, streams):
        if message["type"] == "candidate":
            yield message
        elif network.counted_ns < FOR_EVER and (network.done_ns or 0) > signals[0].time_ns - 14e9:
            network.resume(network.done_ns, FOR_EVER)


def volume(kind: str, path: str, count: str) -> None:
    whole, rng, number = read_factors(Path(path)), np.random.default_rng(2), int(count)
    plain, sources = whole.bank[~whole.bank.is_generic], population(kind, 2 * number, rng)
    aligned = Factors(plain, PSD, Recipe(), list(factorize(plain, PSD, Recipe())))
    parts = injections(sources, LEAD_IN, rng), injections(made_aligned(sources), LEAD_IN + SPACING * number, rng)
    signals = [one for part, _ in parts for one in part]
    times, fars = np.array([one.time_ns for one in signals]), np.full((2, len(signals)), np.inf)
    for own, factors in zip(fars, (aligned, whole), strict=True):
        others = 0
        for message in candidates(factors, signals):
            nearest = np.abs(times - merger_ns(message)).argmin()
            if abs(times[nearest] - merger_ns(message)) < 2e8:
                own[nearest] = min(own[nearest], message["far"])
            else:
                others += 1
            print(f"{nearest} of {len(signals)}", end="\r", file=sys.stderr)
        print(f"{len(factors.bank)} templates: {others} candidates below 3e-3 Hz are not at an injection", flush=True)
    draws = np.vstack([np.arange(number), rng.integers(number, size=(300, number))])
    for name, (_, snrs), own in zip((kind, "aligned"), parts, np.split(fars, 2, axis=1), strict=True):
        weights = 3 * np.log(SNRS[1] / SNRS[0]) / number * snrs**-3.0
        for far in 1e-3, 1e-4, 1e-5:
            volumes = ((own <= far) * weights)[:, draws].sum(axis=2) + SNRS[1] ** -3
            ratios, found = volumes[1] / volumes[0], np.sum(own <= far, axis=1)
            print(f"{name} sources at {far:g} Hz: volume ratio {ratios[0]:.2f} ± {ratios.std():.2f}; found {found}")


def harmonics(kind: str, path: str) -> None:
    """One detector and a window of 0.2 s, on the frequencies of placement's comb, with no prior for either."""
    bank, rng = read_bank(Path(path)).resolved(15), np.random.default_rng(4)
    sources, bank = population(kind, 150, rng), bank[bank.is_generic]
    comb, firsts = Comb(PSD, sources[0]), np.unique(numbers := bank.binaries)
    bases = np.array([one.basis for one in Harmonics.of(bank[firsts], comb)])
    rows: dict[int, np.ndarray] = {}

    def statistics(data: np.ndarray) -> list[float]:
        """The best orientation among the 40 binaries that could give most, and the sums of 2, 3 and 5 harmonics."""
        parts = (np.abs(comb.overlaps(data, bases[first : first + 200])) ** 2 for first in range(0, len(bases), 200))
        sums = np.concatenate([np.cumsum(part, axis=1).max(axis=2) for part in parts])
        best = firsts[np.argsort(sums[:, 2])[-40:]]
        rows.update({one: comb.sampled(bank[np.flatnonzero(numbers == one)]) for one in best if one not in rows})
        oriented = np.abs(comb.overlaps(data, np.concatenate([rows[one] for one in best]))).max()
        return [oriented, *np.sqrt(sums.max(axis=0)[[1, 2, 4]])]

    noise = rng.standard_normal((150, len(comb.frequencies), 2), np.float32).view(np.complex64)[..., 0]
    thresholds = np.quantile([statistics(one) for one in noise], 0.95, axis=0)
    snrs = np.geomspace(4, 10, len(sources))
    signals = comb.sampled(sources) * snrs[:, None].astype(np.float32) + rng.permutation(noise)
    found = np.array([statistics(one) for one in signals]) > thresholds
    volumes = 3 * np.log(2.5) / len(snrs) * snrs**-3 @ found + 1e-3
    names, filters = (
        ["orientations", *(f"{n} harmonics" for n in (2, 3, 5))],
        [len(bank), *(n * len(firsts) for n in (2, 3, 5))],
    )
    for name, count, threshold, own in zip(names, filters, thresholds, volumes, strict=True):
        print(f"{name}: {count} filters, threshold {threshold:.2f}, volume {own / volumes[0]:.2f}")


if __name__ == "__main__":
    modes = {mode.__name__: mode for mode in (accuracy, coverage, volume, harmonics)}
    if len(sys.argv) < 3 or sys.argv[1] not in modes:
        sys.exit(__doc__)
    modes[sys.argv[1]](*sys.argv[2:])
