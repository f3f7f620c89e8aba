"""Black-hole mergers of the model's population, most of them near a search's threshold, with their weights.

A large pool is drawn over masses, spins, distance and orientation. Each member stands for a rate r of real mergers. A
stretch takes its injections from the pool with probability ∝ r·g(ρ), where ρ is a rough network SNR in its noise, and
weights them by 1/g(ρ). So ρ need not be accurate, but for the cut below which nothing is found.
"""

import lal
import numpy as np
from peers.pooled_noise import IFOS, Stretch
from pycbc.waveform import get_fd_waveform

from rpstream.bank.population import at_distance, draw_sources
from rpstream.bank.templates import Bank
from rpstream.model import Population
from rpstream.sites import site

SHARED = {"approximant": "IMRPhenomXHM", "f_lower": 16.0, "f_ref": 20.0, "taper": "start"}
"""Its higher modes are in no template."""

_POOL, _ORIENTATIONS = 1_000_000, 20_000
_DISTANCES = 100, 30_000  # Mpc
_SPACING, _JITTER = 6.0, 1.0  # seconds
_VETO_MARGIN = 0.3  # seconds
_FAINTEST, _THRESHOLD, _STEEPNESS = 4.0, 7.5, 6  # g = min(1, ρ / threshold)^steepness, and 0 below the faintest
_CHIRP_MASS_MARGIN = 1.1  # A merger's best template may be lighter than it is.
_TOTAL_MASSES = np.geomspace(6, 1000, 40)
_FREQUENCIES = np.arange(0, 480, 0.25)


class Pool:
    """The mergers whose detector-frame masses lie within those of `bank`."""

    def __init__(self, population: Population, bank: Bank, seed: int) -> None:
        rng = np.random.default_rng(seed)
        binaries, shares = draw_sources(population, "BBH", _POOL, rng)
        log_range = np.log(_DISTANCES)
        distances = np.exp(rng.uniform(*log_range, _POOL))
        redshifts, density = at_distance(population, distances)
        seen = binaries.with_columns(mass1=binaries.mass1 * (1 + redshifts), mass2=binaries.mass2 * (1 + redshifts))
        covered = _is_covered(seen, bank)
        self._binaries, self._distances = seen[covered], distances[covered]
        self._rates = (population.rates["BBH"] * shares * density * np.ptp(log_range))[covered]  # Hz

        angles, responses = _orientations(rng)
        rows = rng.integers(_ORIENTATIONS, size=covered.sum())
        self._angles = {name: column[rows] for name, column in angles.items()}
        self._responses = {ifo: column[rows] for ifo, column in responses.items()}
        self._powers = np.array([_power(mass, bank.f_lower.min()) for mass in _TOTAL_MASSES])

    def draw(self, stretch: Stretch, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """PyCBC's columns, and `weight`: the real mergers that each stands for in the stretch's live time."""
        times = _times(stretch, rng)
        snrs = self._rough_snrs(stretch)
        preference = np.where(snrs < _FAINTEST, 0, np.minimum(snrs / _THRESHOLD, 1) ** _STEEPNESS)
        total = self._rates @ preference
        rows = rng.choice(len(snrs), len(times), p=self._rates * preference / total)

        columns = {name: self._binaries.column(name)[rows] for name in ("mass1", "mass2", "spin1z", "spin2z")}
        columns |= {name: column[rows] for name, column in self._angles.items()}
        sidereal = [lal.GreenwichMeanSiderealTime(time) for time in times]
        columns["ra"] = (columns.pop("longitude") + sidereal) % (2 * np.pi)
        columns["weight"] = total * abs(stretch.live) / len(times) / preference[rows]
        return columns | {"tc": times, "distance": self._distances[rows]}

    def _rough_snrs(self, stretch: Stretch) -> np.ndarray:
        """Without spin or higher modes. At a given total mass, ρ² is about proportional to the symmetric mass ratio."""
        total_mass, ratio = self._binaries.mass1 + self._binaries.mass2, self._binaries.mass_ratio
        squared = np.zeros(len(total_mass))
        for ifo in IFOS:
            at_one_mpc = 4 * _FREQUENCIES[1] * self._powers @ (1 / stretch.psd(ifo, _FREQUENCIES))
            squared += np.interp(total_mass, _TOTAL_MASSES, at_one_mpc) * self._responses[ifo]
        return np.sqrt(squared * 4 * ratio / (1 + ratio) ** 2) / self._distances


def _is_covered(binaries: Bank, bank: Bank) -> np.ndarray:
    lighter, heavier = np.sort([bank.mass1, bank.mass2], axis=0)
    covered = binaries.chirp_mass >= _CHIRP_MASS_MARGIN * bank.chirp_mass.min()
    covered &= binaries.mass1 <= heavier.max()
    covered &= (lighter.min() <= binaries.mass2) & (binaries.mass2 <= lighter.max())
    return covered & (np.abs(binaries.effective_spin) <= np.abs(bank.effective_spin).max())


def _orientations(rng: np.random.Generator) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Isotropic angles, fixed to the Earth, and each detector's ρ² as a share of that overhead and face on."""
    longitude, polarization, phase = rng.uniform(0, 2 * np.pi, (3, _ORIENTATIONS))
    sin_dec, cos_inclination = rng.uniform(-1, 1, (2, _ORIENTATIONS))
    dec, responses = np.arcsin(sin_dec), {}
    for ifo in IFOS:
        tensor, directions = site(ifo).response, zip(longitude, dec, polarization, strict=True)
        plus, cross = np.transpose([lal.ComputeDetAMResponse(tensor, *direction, 0) for direction in directions])
        responses[ifo] = (plus * (1 + cos_inclination**2) / 2) ** 2 + (cross * cos_inclination) ** 2
    angles = {"longitude": longitude, "dec": dec, "polarization": polarization, "coa_phase": phase}
    return angles | {"inclination": np.arccos(cos_inclination)}, responses


def _power(total_mass: float, f_low: float) -> np.ndarray:
    """|h(f)|² of equal masses at 1 Mpc."""
    masses = {"mass1": total_mass / 2, "mass2": total_mass / 2}
    plus, _ = get_fd_waveform(approximant="IMRPhenomD", delta_f=_FREQUENCIES[1], f_lower=f_low, **masses)
    plus.resize(len(_FREQUENCIES))
    return np.abs(plus.numpy()) ** 2


def _times(stretch: Stretch, rng: np.random.Generator) -> np.ndarray:
    first, last = stretch.filtered
    times = np.arange(first - rng.uniform(0, _SPACING), last + _SPACING, _SPACING)
    times += rng.uniform(0, _JITTER, len(times))
    allowed = stretch.live.contract(_VETO_MARGIN)
    return np.array([time for time in times if time in allowed])
