"""The probability that a candidate is each kind of merger, or noise.

It is a ratio of densities at the candidate's statistic, near its template. Each class contributes the rate of its
sources that would be seen there, at the distance which the SNR and the detectors' present range imply. Noise has the
density that the background measures, and lies in each part of the bank in proportion to the ranking's prior.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, ORIENTATION, Bank
from rpstream.bank.waveforms import aligned_stand_ins, final_frequencies, quick_stand_ins, waveforms
from rpstream.coincidence.consistency import isotropic_sources
from rpstream.coincidence.population import at_distance, draw_sources
from rpstream.factors.model import Factors
from rpstream.messages import SourceProbabilities

_SOURCES = 20_000
_SPIN_ERROR, _RATIO_ERROR = 0.25, 0.35  # between a source and the template that finds it
_FROM_NOISE = 4.0  # what noise and the choice of template add to SNR²
_TRIGGER_SNR, _SOFTNESS = 4.5, 0.6


class SourceClassifier:
    def __init__(self, factors: Factors, merger_rates: Mapping[str, float]) -> None:
        self._bank, self._rates = factors.bank, merger_rates
        order = np.argsort(factors.bank.chirp_mass)
        self._places, self._prior = _places(factors.bank)[:, order].astype(np.float32), factors.prior[order]
        for kind in merger_rates:  # The first candidate must not wait for them.
            _sources(kind)

    def __call__(
        self, row: int, snr: float, sigmasq: Mapping[str, float], is_single: bool, noise_density: float
    ) -> SourceProbabilities:
        """`sigmasq` has every detector that is observing. `noise_density` is in Hz for each unit of SNR² / 2."""
        template = self._bank[row]
        place, true_snr = _places(template), np.sqrt(max(snr**2 - _FROM_NOISE, 9))
        reach = np.array([np.abs(isotropic_sources(ifo)[1][:_SOURCES]) * one**0.5 for ifo, one in sigmasq.items()])
        total = np.linalg.norm(reach, axis=0)
        redshift, rate = at_distance(total / true_snr)
        if len(reach) > 1:
            paired = 1 / (
                1 + np.exp(np.minimum((_TRIGGER_SNR - np.sort(reach, axis=0)[-2] / total * snr) / _SOFTNESS, 50))
            )
            rate = rate * (1 - paired if is_single else paired)
        first, last = np.searchsorted(self._places[0], place[0, 0] + np.array([-4, 4]) * _mass_error(place))
        noise = noise_density * (self._prior[first:last] @ _closeness(self._places[:, first:last], place))
        densities = {}
        for kind, merger_rate in self._rates.items():
            places, weights = _sources(kind)
            seen = places + np.outer([1, 0, 0], np.log1p(redshift))
            densities[kind] = merger_rate * float(weights * rate @ _closeness(seen, place)) / true_snr**2
        # A source unlike any in the model is not ruled out, and has its template's class.
        typical = float(np.average(redshift, weights=rate + 1e-300))
        stars = sum(mass[0] / (1 + typical) <= HEAVIEST_NEUTRON_STAR for mass in (template.mass1, template.mass2))
        densities[("BBH", "NSBH", "BNS")[stars]] += (
            1e-6 * min(self._rates.values()) * rate.mean() / true_snr**2 + 1e-300
        )
        whole = noise + sum(densities.values())
        bns, nsbh, bbh = (float(densities[kind] / whole) for kind in ("BNS", "NSBH", "BBH"))
        return {"BNS": bns, "NSBH": nsbh, "BBH": bbh, "Terrestrial": float(noise / whole)}


def face_on_gain(factors: Factors, row: int) -> float:
    """The factor by which a template's sigmasq is below that of the same binary seen face on."""
    template = factors.bank[row]
    angles = {name: template.column(name) for name in ORIENTATION}
    if not (template.is_generic[0] or np.any(list(angles.values()))):
        return 1.0
    nodes = np.geomspace(template.f_lower[0], min(factors.recipe.f_high, final_frequencies(template)[0]), 300)
    face_on = aligned_stand_ins(template)
    turned = quick_stand_ins(template) if template.is_generic[0] else face_on.with_columns(**angles)
    best, own = (
        np.abs(next(waveforms(one))(nodes)) ** 2 @ (nodes / factors.psd.at(nodes)) for one in (face_on, turned)
    )
    return float(best / own)


@cache
def _sources(kind: str) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    sources, weights = draw_sources(kind, _SOURCES, np.random.default_rng(2))
    return _places(sources), weights


def _places(binaries: Bank) -> NDArray[np.float64]:
    return np.array([np.log(binaries.chirp_mass), binaries.effective_spin, binaries.mass_ratio])


def _mass_error(place: NDArray) -> float:
    """In ln(chirp mass). The fewer cycles a signal has, the less well its template tells it."""
    return float(np.clip(0.008 * np.exp(place[0, 0]), 0.02, 0.2))


def _closeness(places: NDArray, place: NDArray) -> NDArray[np.float64]:
    errors = np.array([[_mass_error(place)], [_SPIN_ERROR], [_RATIO_ERROR]])
    return np.exp(-np.sum(((places - place) / errors) ** 2, axis=0) / 2)
