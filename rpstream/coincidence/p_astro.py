"""The probability that a candidate is each kind of merger, or noise.

The statistic is the log of the odds of a signal, if signals came once a second above REFERENCE_SNR and were shared
among the templates by the prior. So the odds of a class are

    exp(log_odds) × rate(class),

where rate(class) is that number as the population has it: the sources near the template, at the distance and the
redshift that the SNR implies, over the prior near the template. No time slide enters, so it holds from a run's start.
"""

import math
from collections.abc import Mapping
from functools import cache

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.population import SOURCES, at_distance, intrinsic_coordinates, sources
from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, ORIENTATION
from rpstream.bank.waveforms import aligned_stand_ins, final_frequencies, quick_stand_ins, waveforms
from rpstream.coincidence.consistency import isotropic_sources
from rpstream.coincidence.statistic import REFERENCE_SNR, Statistic
from rpstream.factors.model import Factors
from rpstream.messages import SourceProbabilities
from rpstream.model import Population

_NEAR = 4  # errors in chirp mass, beyond which nothing counts
_HIGHEST_LOG_ODDS = 200.0
_CLASS_BY_STARS = "BBH", "NSBH", "BNS"
_NODES = 300


class SourceClassifier:
    """`merger_rates`, per Gpc³ and year by class, replace the model's."""

    def __init__(self, statistic: Statistic, merger_rates: Mapping[str, float]) -> None:
        self._factors, self._population = statistic.factors, statistic.model.population
        self._rates, self._scale = self._population.rates | dict(merger_rates), statistic.model.significance.odds_scale
        self._coordinates = intrinsic_coordinates(self._factors.bank)[:, statistic.by_chirp_mass].astype(np.float32)
        self._prior = statistic.bank.prior[statistic.by_chirp_mass]
        for kind in self._rates:  # The first candidate must not wait for them.
            _sources(self._population, kind)

    def rates(self, row: int, snr: float, sigmasq: Mapping[str, float]) -> dict[str, float]:
        """rate(class) in Hz. `snr` and `sigmasq` are those of the detectors that triggered."""
        template, gain = self._factors.bank[row], face_on_gain(self._factors, row)
        place = intrinsic_coordinates(template)
        per_mass, least, most = self._population.chirp_mass_error
        mass_error = np.clip(per_mass * template.chirp_mass[0], least, most)  # Fewer cycles tell it less well.
        errors = np.array([[mass_error], [self._population.spin_error], [self._population.ratio_error]])

        def closeness(coordinates: NDArray) -> NDArray[np.float64]:
            return np.exp(-np.sum(((coordinates - place) / errors) ** 2, axis=0) / 2)

        near = slice(*np.searchsorted(self._coordinates[0], place[0, 0] + np.array([-_NEAR, _NEAR]) * mass_error))
        prior = float(self._prior[near] @ closeness(self._coordinates[:, near]))

        # Each source has an orientation, and so a distance at which it would have this SNR.
        amplitudes = np.array([np.abs(isotropic_sources(ifo)[1][:SOURCES]) for ifo in sigmasq])
        horizons = np.sqrt(gain * np.array(list(sigmasq.values())) @ amplitudes**2)
        redshift, density = at_distance(self._population, horizons / snr)
        # The same in a Euclidean universe that has one signal a second above REFERENCE_SNR.
        reference = np.mean(amplitudes[0] ** 3) * (math.sqrt(gain) * self._factors.sigmas[row] / REFERENCE_SNR) ** 3
        density /= 3 * np.mean((horizons / snr) ** 3) / reference

        rates: dict[str, float] = {}
        for kind, merger_rate in self._rates.items():
            coordinates, shares = _sources(self._population, kind)
            log_masses = coordinates[0] + np.log1p(redshift)
            own = np.flatnonzero(np.abs(log_masses - place[0, 0]) < _NEAR * mass_error)
            seen = np.vstack([log_masses[own], coordinates[1:, own]])
            rates[kind] = merger_rate * float((shares * density)[own] @ closeness(seen)) / prior
        # A source unlike any in the population is not ruled out, and has its template's class.
        stretch = 1 + float(np.average(redshift, weights=density + 1e-300))
        stars = sum(mass[0] / stretch <= HEAVIEST_NEUTRON_STAR for mass in (template.mass1, template.mass2))
        rates[_CLASS_BY_STARS[stars]] += self._population.unexpected_rate * float(density.mean())
        return rates

    def probabilities(self, log_odds: float, rates: Mapping[str, float]) -> SourceProbabilities:
        odds = {kind: self._scale * math.exp(min(log_odds, _HIGHEST_LOG_ODDS)) * rate for kind, rate in rates.items()}
        total = 1 + sum(odds.values())
        return {
            "BNS": odds["BNS"] / total,
            "NSBH": odds["NSBH"] / total,
            "BBH": odds["BBH"] / total,
            "Terrestrial": 1 / total,
        }


def face_on_gain(factors: Factors, row: int) -> float:
    """The factor by which a template's sigmasq is below that of the same binary seen face on."""
    template = factors.bank[row]
    angles = {name: template.column(name) for name in ORIENTATION}
    if not (template.is_generic[0] or np.any(list(angles.values()))):
        return 1.0
    nodes = np.geomspace(template.f_lower[0], min(factors.recipe.f_high, final_frequencies(template)[0]), _NODES)
    face_on = aligned_stand_ins(template)
    turned = quick_stand_ins(template) if template.is_generic[0] else face_on.with_columns(**angles)
    best, own = (
        np.abs(next(waveforms(one))(nodes)) ** 2 @ (nodes / factors.psd.at(nodes)) for one in (face_on, turned)
    )
    return float(best / own)


@cache
def _sources(population: Population, kind: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    binaries, shares = sources(population, kind)
    return intrinsic_coordinates(binaries), shares
