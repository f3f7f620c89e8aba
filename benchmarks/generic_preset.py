"""What does a bank with precession and higher modes gain over its aligned part?

    python benchmarks/generic_preset.py ALIGNED.h5 WHOLE.h5 [COUNT]

COUNT signals of each population go into the Gaussian noise of H1 and L1, and each bank searches the same strain, with
thresholds that follow the prior. The background is that of the noise before them. The banks take a core each.

NSBH    black holes of 5 to 15 solar masses and spins of 0.5 to 0.9 in any direction, with neutron stars of 1.2 to 2.
GWTC-3  black-hole pairs of that catalogue's Power Law + Peak model and its default spins, at about the median fit, with
        precession and higher modes.

Sources are picked by the number that lie within a network SNR of 10, and then given SNRs as in a flat universe.
"""

import multiprocessing
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pycbc.detector import Detector
from scipy import fft, stats
from testbed.generic_sources import PSD
from testbed.harness import START, noise
from testbed.simulated_network import PINNED

from rpstream.bank.population import at_distance
from rpstream.bank.sources import isotropic
from rpstream.bank.templates import ORIENTATION, Bank
from rpstream.bank.waveforms import chirp_times, final_frequencies, waveforms
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.strain.injected import Injected
from rpstream.messages import merger_ns
from rpstream.model import default_model
from rpstream.noise.conditioning import HIGHEST_FREQUENCY, RATE
from rpstream.noise.spans import FOR_EVER
from rpstream.pipeline.network.replay import network_of, with_candidates
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Coincidence, Reconstructor

IFOS, F_LOW = ("H1", "L1"), 15.0
BACKGROUND, SPACING = 500, 2.2  # seconds
SETTINGS = PINNED.model_copy(
    update={"stride": 2, "reconstructor": Reconstructor(snr_threshold=4.5, highest_snr_threshold=5.5)}
)
SNRS, TYPICAL_SNR = (6.0, 14.0), 10.0
"""Network SNRs are even in their logarithm between the first two. A louder signal counts as found."""

OFFERED = 6  # sources for each that is picked
FARS = {"1 an hour": 1 / 3600, "1 a day": 1 / 86400, "1 a month": 1 / (30 * 86400)}
DISTANCES = np.geomspace(10, 3e4, 200)  # Mpc
COARSE = np.geomspace(F_LOW, HIGHEST_FREQUENCY, 150)  # Hz, enough for an SNR
RESAMPLES = 1000


def neutron_star_and_hole(count: int, rng: np.random.Generator) -> tuple[Bank, np.ndarray]:
    """Source-frame binaries, and their weights."""
    directions = rng.standard_normal((3, count))
    x, y, z = directions / np.linalg.norm(directions, axis=0) * rng.uniform(0.5, 0.9, count)
    masses = rng.uniform(5, 15, count), rng.uniform(1.2, 2, count)
    return Bank.of(*masses, z, 0, F_LOW, "IMRPhenomXP", None, spin1x=x, spin1y=y), np.ones(count)


def gwtc3(count: int, rng: np.random.Generator) -> tuple[Bank, np.ndarray]:
    """The same. Primaries are drawn evenly in mass, as the rare heavy ones are seen furthest."""
    lightest, smoothing, heaviest = 5.1, 4.8, 87.0

    def rising(masses: np.ndarray) -> np.ndarray:
        above = np.clip(masses - lightest, 0.01, smoothing - 0.01)
        return 1 / (1 + np.exp(smoothing / above + smoothing / (above - smoothing)))

    mass1 = rng.uniform(lightest + 1, heaviest, count)
    power_law = 2.4 * lightest**2.4 * mass1**-3.4
    weights = (0.96 * power_law + 0.04 * stats.norm.pdf(mass1, 33.7, 3.6)) * rising(mass1)
    ratios = np.linspace(0.05, 1, 400)
    cumulative = np.cumsum(ratios**1.1 * rising(np.outer(mass1, ratios)), axis=1)
    mass2 = mass1 * ratios[np.sum(cumulative < rng.random((count, 1)) * cumulative[:, -1:], axis=1)]

    near_the_axis = stats.truncnorm.rvs(-2 / 1.5, 0, 1, 1.5, size=(2, count), random_state=rng)
    cosines = np.where(rng.random(count) < 0.66, near_the_axis, rng.uniform(-1, 1, (2, count)))
    sizes = rng.beta(1.6, 4.1, (2, count))
    across = sizes * np.sqrt(1 - cosines**2) * np.exp(2j * np.pi * rng.random((2, count)))
    spins = {
        f"spin{body + 1}{axis}": part[body]
        for axis, part in (("x", across.real), ("y", across.imag))
        for body in (0, 1)
    }
    return Bank.of(mass1, mass2, *(sizes * cosines), F_LOW, "IMRPhenomXPHM", None, **spins), weights


POPULATIONS = {"NSBH": neutron_star_and_hole, "GWTC-3": gwtc3}


@dataclass(frozen=True)
class Source:
    """It keeps its place over the detectors, whenever it merges."""

    binary: Bank  # one row; its polarization is in the patterns
    patterns: np.ndarray  # (detector, plus or cross)
    delays: np.ndarray  # (detector,) seconds
    time_ns: int = 0
    distance: float = 1.0  # Mpc

    def spectrum(self, frequencies: np.ndarray, detector: int) -> np.ndarray:
        """F₊ h₊ + F× h×, as the template of the polarization that gives that mixture."""
        plus, cross = self.patterns[detector]
        (waveform,) = waveforms(self.binary.with_columns(polarization=np.arctan2(-cross, plus) / 2))
        inside = frequencies <= final_frequencies(self.binary)[0]
        return waveform(frequencies) * inside * np.hypot(plus, cross) / self.distance

    @property
    def snr(self) -> float:
        power = sum(np.abs(self.spectrum(COARSE, detector)) ** 2 for detector in range(len(IFOS)))
        return float(np.sqrt(4 * np.trapezoid(power / PSD.at(COARSE), COARSE)))

    def redshifted(self, redshift: float) -> "Source":
        masses = {name: self.binary.column(name) * (1 + redshift) for name in ("mass1", "mass2")}
        return replace(self, binary=self.binary.with_columns(**masses))

    @property
    def span(self) -> tuple[int, int]:
        second = self.time_ns // 10**9
        modes = 7 if self.binary.has_higher_modes[0] else 1.2
        return second - fft.next_fast_len(int(modes * chirp_times(self.binary)[0]) + 6) + 3, second + 3

    def strain(self, ifo: str, rate: int) -> np.ndarray:
        (first, last), number = self.span, IFOS.index(ifo)
        frequencies = fft.rfftfreq((last - first) * rate, 1 / rate)
        band = (frequencies >= F_LOW) & (frequencies <= final_frequencies(self.binary)[0])
        spectrum = np.zeros(len(frequencies), complex)
        spectrum[band] = self.spectrum(frequencies[band], number)
        arrival = (self.time_ns - first * 10**9) / 1e9 + self.delays[number]
        fading_in = np.sin(np.pi / 2 * np.clip(frequencies - F_LOW, 0, 1)) ** 2
        return fft.irfft(spectrum * fading_in * np.exp(-2j * np.pi * frequencies * arrival)) * rate


def in_the_sky(binaries: Bank, rng: np.random.Generator) -> Iterator[Source]:
    count, sites = len(binaries), [Detector(ifo, reference_time=START) for ifo in IFOS]
    inclination, phase, polarization = isotropic(rng.random((3, count)))
    binaries = binaries.with_columns(**dict(zip(ORIENTATION, (inclination, phase, 0), strict=True)), f_ref=20)
    sky = rng.uniform(0, 2 * np.pi, count), np.arcsin(rng.uniform(-1, 1, count))
    patterns = np.array([site.antenna_pattern(*sky, polarization, START) for site in sites])
    delays = np.array([site.time_delay_from_earth_center(*sky, START) for site in sites])
    return (Source(binaries[row], patterns[..., row], delays[:, row]) for row in range(count))


def detectable(name: str, count: int, rng: np.random.Generator) -> list[Source]:
    """Each has the redshift at which its SNR is the typical one."""
    binaries, weights = POPULATIONS[name](OFFERED * count, rng)
    redshifts, shells = at_distance(default_model().population, DISTANCES)
    sources, reaches = [], []
    for source in in_the_sky(binaries, rng):
        reach = 1000.0
        for _ in range(4):
            seen = source.redshifted(np.interp(reach, DISTANCES, redshifts))
            reach = reach**0.25 * (seen.snr / TYPICAL_SNR) ** 0.75
        sources.append(seen)
        reaches.append(reach)
    numbers = np.cumsum(weights * np.interp(reaches, DISTANCES, np.cumsum(shells)))
    picks = np.searchsorted(numbers, (np.arange(count) + 0.5) / count * numbers[-1])
    return [sources[pick] for pick in rng.permutation(picks)]


def injections(count: int, rng: np.random.Generator) -> tuple[list[Source], np.ndarray]:
    """The populations take turns. Also gives the SNR of each turn."""
    snrs = rng.permutation(SNRS[0] * (SNRS[1] / SNRS[0]) ** ((np.arange(count) + 0.5) / count))
    signals: list[Source] = []
    for snr, *sources in zip(snrs, *(detectable(name, count, rng) for name in POPULATIONS), strict=True):
        for source in sources:
            time_ns = START * 10**9 + round((BACKGROUND + 14 + SPACING * len(signals)) * 1e9)
            signals.append(replace(source, time_ns=time_ns, distance=source.snr / snr))
    return signals, snrs


@dataclass(frozen=True)
class Sum:
    """All the signals in one detector, which are made once for both banks."""

    span: tuple[int, int]
    samples: np.ndarray

    @classmethod
    def of(cls, signals: list[Source], ifo: str) -> "Sum":
        samples = np.zeros((signals[-1].span[1] - START) * RATE)
        for signal in signals:
            first, last = ((edge - START) * RATE for edge in signal.span)
            samples[first:last] += signal.strain(ifo, RATE)
        return cls((START, signals[-1].span[1]), samples)

    def strain(self, ifo: str, rate: int) -> np.ndarray:
        return self.samples


def false_alarm_rates(path: str, sums: list[Sum], times: np.ndarray) -> np.ndarray:
    """Of each signal's candidate. So many signals would swamp the background, so it is frozen before them."""
    factors = read_factors(Path(path))
    network = network_of(SETTINGS, Coincidence(), factors, IFOS, None, 0)
    seconds = sums[0].span[1] - START
    strains = [Injected(noise(seconds, RATE, 5, ifo), [own]) for ifo, own in zip(IFOS, sums, strict=True)]
    streams = {strain.ifo: messages_of(replay_nodes(SETTINGS, factors, strain)) for strain in strains}
    fars, others = np.full(len(times), np.inf), 0
    for message in with_candidates(network, streams):
        if message["type"] == "candidate":
            nearest = np.abs(times - merger_ns(message)).argmin()
            if abs(times[nearest] - merger_ns(message)) < 2e8:
                fars[nearest] = min(fars[nearest], message["far"])
                print(f"{path}: {nearest} of {len(times)}", end="\r", file=sys.stderr)
            else:
                others += 1
        elif network.counted_ns < FOR_EVER and (network.done_ns or 0) > (START + BACKGROUND) * 10**9:
            network.resume(network.done_ns, FOR_EVER)
    print(
        f"{path}: {len(factors.bank)} templates, {time.process_time():.0f} s of CPU; {others} candidates are no signal"
    )
    return fars


def main(aligned: str, whole: str, count: str = "400") -> None:
    rng, number = np.random.default_rng(7), int(count)
    signals, snrs = injections(number, rng)
    times = np.array([signal.time_ns for signal in signals])
    with multiprocessing.get_context("fork").Pool(2) as pool:
        sums = pool.starmap(Sum.of, [(signals, ifo) for ifo in IFOS])
        fars = np.array(pool.starmap(false_alarm_rates, [(path, sums, times) for path in (aligned, whole)], 1))
    weights = 3 * np.log(SNRS[1] / SNRS[0]) / number * snrs**-3.0
    draws = np.vstack([np.arange(number), rng.integers(number, size=(RESAMPLES, number))])
    for turn, name in enumerate(POPULATIONS):
        for label, far in FARS.items():
            found = fars[:, turn :: len(POPULATIONS)] <= far
            volumes = (found * weights)[:, draws].sum(axis=2) + SNRS[1] ** -3
            ratios = volumes[1] / volumes[0]
            print(f"{name}, {label}: volume ratio {ratios[0]:.3f} ± {ratios.std():.3f}; found {found.sum(axis=1)}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
