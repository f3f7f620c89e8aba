"""Simulated mergers as whitened records and candidates, made without a search and without the estimates' own code."""

import math
from dataclasses import dataclass, replace
from functools import cache

import lal
import numpy as np
from astropy.cosmology import Planck15
from scipy import fft

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import chirp_times, final_frequencies, waveforms
from rpstream.factors.model import Factors, Recipe
from rpstream.messages import Candidate, identifier, timed
from rpstream.noise.conditioning import RATE
from rpstream.noise.curves import design_curve
from rpstream.noise.spans import to_ns
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.sites import light_travel_time, site

F_LOW, F_HIGH = 25.0, 960.0
CURVES = {"H1": "aLIGOZeroDetHighPower", "L1": "aLIGOZeroDetHighPower", "V1": "AdVO3LowT1800545"}
AFTER = 5  # seconds of data after the merger
_HALF_SERIES = 100  # samples


@dataclass(frozen=True)
class Source:
    mass1: float
    mass2: float
    spin1z: float = 0.0
    spin2z: float = 0.0
    distance: float = 1.0
    ra: float = 1.0
    dec: float = 0.5
    inclination: float = 0.6
    polarization: float = 0.3
    phase: float = 0.0
    gps: int = 1_400_000_000  # of the merger at the Earth's centre

    @property
    def binary(self) -> Bank:
        return Bank.of(self.mass1, self.mass2, self.spin1z, self.spin2z, F_LOW, "IMRPhenomXAS")

    def response(self, ifo: str) -> tuple[complex, float]:
        """The strain over that of a face-on h₊ at 1 Mpc, and the delay from the Earth's centre."""
        time, cosine = lal.LIGOTimeGPS(self.gps), math.cos(self.inclination)
        sidereal = lal.GreenwichMeanSiderealTime(time)
        plus, cross = lal.ComputeDetAMResponse(site(ifo).response, self.ra, self.dec, self.polarization, sidereal)
        factor = (plus * (1 + cosine**2) / 2 - 1j * cross * cosine) * np.exp(2j * self.phase) / self.distance
        return factor, lal.TimeDelayFromEarthCenter(site(ifo).location, self.ra, self.dec, time)


@dataclass(frozen=True)
class Observation:
    candidate: Candidate
    records: dict[str, WhitenedRecord]
    factors: Factors  # of the one template, with no groups


def psd_message(ifo: str) -> dict:
    curve = design_curve(CURVES[ifo])
    band = {"input_rate": RATE, "f_low": F_LOW}
    return {"type": "psd", "ifo": ifo, "frequencies": curve.frequencies, "values": curve.values, **band}


@cache
def _empty_record(ifo: str) -> WhitenedRecord:
    record = WhitenedRecord()
    record.take_psd(psd_message(ifo))
    return record


@cache
def inverse_asd(ifo: str, seconds: int) -> np.ndarray:
    """With the whitening filter's phase, every 1 / `seconds` Hz."""
    return _empty_record(ifo).whitening.response(seconds, RATE // 2)


def spectrum(binary: Bank, seconds: int, f_high: float = F_HIGH) -> np.ndarray:
    """Face on at 1 Mpc, on the grid of `inverse_asd`."""
    strain = np.zeros(seconds * RATE // 2, complex)
    last = f_high if binary.approximant[0] == "IMRPhenomXAS" else min(f_high, final_frequencies(binary)[0])
    bins = np.arange(round(F_LOW * seconds), int(last * seconds) + 1)
    strain[bins] = next(waveforms(binary))(bins / seconds)
    return strain


def optimal_snr(source: Source, ifos: tuple[str, ...]) -> float:
    strain = spectrum(source.binary, 4)
    return math.hypot(*(abs(source.response(ifo)[0]) * np.linalg.norm(strain * inverse_asd(ifo, 4)) for ifo in ifos))


def with_snr(source: Source, ifos: tuple[str, ...], snr: float) -> Source:
    return replace(source, distance=source.distance * optimal_snr(source, ifos) / snr)


def observe(source: Source, ifos: tuple[str, ...], template: Bank, rng: np.random.Generator) -> Observation:
    """The source in Gaussian noise, as a search that has only this template would report it."""
    duration = float(chirp_times(template)[0])
    seconds = 2 ** math.ceil(math.log2(max(64, 1.1 * duration + 4 * AFTER)))
    start, frequencies = (source.gps + AFTER - seconds) * RATE, np.arange(seconds * RATE // 2) / seconds
    signal, filtered = spectrum(source.binary, seconds), spectrum(template, seconds)
    records, series, sigmas = {}, {}, {}
    for ifo in ifos:
        factor, delay = source.response(ifo)
        whitened = factor * signal * inverse_asd(ifo, seconds) * np.exp(-2j * np.pi * frequencies * (delay - AFTER))
        samples = fft.irfft(whitened, seconds * RATE) * math.sqrt(2 * RATE) + rng.standard_normal(seconds * RATE)
        records[ifo] = _empty_record(ifo).snapshot()
        records[ifo].take_whitened({"start_ns": to_ns(start), "samples": samples})
        own = filtered * inverse_asd(ifo, seconds)
        sigmas[ifo] = math.sqrt(4 / seconds) * np.linalg.norm(own)
        products = fft.rfft(samples)[:-1] * own.conj()
        series[ifo] = fft.ifft(products, seconds * RATE) * math.sqrt(8 * RATE) / sigmas[ifo]
    factors = Factors(template, _empty_record("H1").whitening.psd, Recipe(), [])
    return Observation(_candidate(series, sigmas, start, template, duration), records, factors)


def _candidate(series: dict, sigmas: dict, start: int, template: Bank, duration: float) -> Candidate:
    def peak(ifo: str, centre: int, reach: float) -> int:
        steps = math.ceil(reach * RATE)
        return centre - steps + int(np.abs(series[ifo][centre - steps : centre + steps + 1]).argmax())

    peaks = {ifo: peak(ifo, len(values) - AFTER * RATE, 0.2) for ifo, values in series.items()}
    loudest = max(peaks, key=lambda ifo: abs(series[ifo][peaks[ifo]]))
    middle, detectors = peaks[loudest], {}
    for ifo, values in series.items():
        index = peak(ifo, middle, light_travel_time(ifo, loudest) + 1e-3)
        snr, around = float(abs(values[index])), values[index - _HALF_SERIES : index + _HALF_SERIES + 1]
        first_ns, hertz = to_ns(start + index - _HALF_SERIES), np.arange(F_LOW, F_HIGH).astype(int)
        detectors[ifo] = {
            **timed(to_ns(start + index)),
            **{"snr": snr, "coa_phase": float(np.angle(values[index])), "sigmasq": sigmas[ifo] ** 2},
            **{"triggered": True, "chisq": 1.0, "effective_distance": sigmas[ifo] / snr, "channel": None},
            "snr_series": {"start_ns": first_ns, "rate": RATE, "values": around.astype(np.complex64)},
            "asd": {"first": int(F_LOW), "values": 1 / np.abs(inverse_asd(ifo, 4)[4 * hertz])},
        }
    return {
        "type": "candidate",
        "id": identifier("".join(series), to_ns(start + middle), 0),
        **timed(to_ns(start + middle)),
        **{name: column[0].item() for name, column in template.columns().items()},
        **{"template_id": 0, "lead": 0.0, "template_duration": duration, "f_final": F_HIGH, "replaces": None},
        **{"ifos": list(series), "observing": list(series), "detectors": detectors},
        "snr": math.hypot(*(one["snr"] for one in detectors.values())),
        **{"statistic": 10.0, "far": 1e-9, "p_astro": {"BNS": 0.0, "NSBH": 0.0, "BBH": 1.0, "Terrestrial": 0.0}},
    }


def nearby_template(source: Source, rng: np.random.Generator, least_match: float = 0.97) -> Bank:
    """Another binary, in the search's own waveform model, that matches the source as a bank's nearest might."""
    weights, binary = np.abs(inverse_asd("H1", 2)) ** 2, source.binary
    signal = spectrum(binary, 2)

    def match(template: Bank) -> float:
        own = spectrum(template, 2)
        norms = math.sqrt((np.abs(own) ** 2 @ weights) * (np.abs(signal) ** 2 @ weights))
        return np.abs(fft.ifft(signal * own.conj() * weights, 2 * RATE)).max() * 2 * RATE / norms

    def made(chirp_mass: float, ratio: float, spins: np.ndarray) -> Bank:
        masses = chirp_mass * (1 + ratio) ** 0.2 / ratio**0.6 * np.array([1, ratio])
        return Bank.of(*masses, *np.clip(spins, -_spin_limits(masses), _spin_limits(masses))).resolved(F_LOW)

    step = rng.uniform(-1, 1, 3)
    for size in 0.4, 0.1, 0.02:
        ratio = min(1, binary.mass_ratio[0] * math.exp(size * step[0]))
        spins, mass = np.array([source.spin1z, source.spin2z]) + size * step[1:], binary.chirp_mass[0]
        for spread in min(0.3, 1e-3 * mass ** (5 / 3)) / np.array([1, 5]):
            tried = [made(one, ratio, spins) for one in mass * np.exp(np.linspace(-spread, spread, 11))]
            best = max(tried, key=match)
            mass = best.chirp_mass[0]
        if match(best) >= least_match:
            break
    return best


def draw_source(chirp_masses: tuple[float, float], ifos: tuple[str, ...], least_snr: float, rng) -> Source:
    """From the prior that docs/estimates.md gives, within these chirp masses and above this optimal SNR."""
    distances, volumes = _volumes()
    loudest = Source(*[2**0.2 * min(chirp_masses[1], 80)] * 2, 0.95, 0.95)
    sigmas = [np.linalg.norm(spectrum(loudest.binary, 4) * inverse_asd(ifo, 4)) for ifo in ifos]
    horizon = math.hypot(*sigmas) / least_snr
    while True:
        masses = np.sort(rng.uniform(0.8, 8 * chirp_masses[1], 2))[::-1]
        chirp_mass = masses.prod() ** 0.6 / masses.sum() ** 0.2
        if not (chirp_masses[0] <= chirp_mass <= chirp_masses[1] and masses[0] <= 20 * masses[1]):
            continue
        source = Source(
            *masses,
            *(_spin_limits(masses) * rng.random(2) * rng.uniform(-1, 1, 2)),
            distance=np.interp(rng.random() * np.interp(horizon, distances, volumes), volumes, distances),
            **{name: rng.uniform(0, 2 * np.pi) for name in ("ra", "polarization", "phase")},
            dec=math.asin(rng.uniform(-1, 1)),
            inclination=math.acos(rng.uniform(-1, 1)),
            gps=1_400_000_000 + int(rng.integers(10**6)),
        )
        at_most = math.hypot(*(abs(source.response(ifo)[0]) * sigma for ifo, sigma in zip(ifos, sigmas, strict=True)))
        if at_most >= least_snr and optimal_snr(source, ifos) >= least_snr:
            return source


def _spin_limits(masses: np.ndarray) -> np.ndarray:
    return np.where(masses > 3, 0.99, 0.05)


@cache
def _volumes() -> tuple[np.ndarray, np.ndarray]:
    """Luminosity distances, and the comoving volume within each, slowed by the redshift."""
    redshifts = np.geomspace(1e-4, 10, 2000)
    shells = np.diff(Planck15.comoving_volume(redshifts).value, prepend=0) / (1 + redshifts)
    return Planck15.luminosity_distance(redshifts).value, np.cumsum(shells)
