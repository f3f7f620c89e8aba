"""The network's statistic: roughly the log of the odds that triggers come from a signal and not from noise."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.coincidence.consistency import Band, log_odds, log_odds_at_any_phase
from rpstream.coincidence.noise_model import NoiseModel
from rpstream.coincidence.snr_variance import gaussian_rates
from rpstream.factors.model import Factors
from rpstream.ranking.traits import frequency_moments, log_weights
from rpstream.ranking.triggers import Columns, best_of_each
from rpstream.times import NS_PER_SECOND

_SLOT_NS = NS_PER_SECOND // 8
_LOUD, _AS_GOOD = 7.0, 0.95
_UNLIKE = 0.3  # The share of a binary's signals that two detectors see as different orientations.


class Ranking:
    def __init__(self, factors: Factors) -> None:
        self._sigmas = np.empty(len(factors.bank), np.float32)
        for group in factors.groups:
            self._sigmas[group.template_ids] = group.sigmas
        self._moments = np.array(frequency_moments(factors), np.float32)
        self.gaussian_rates = gaussian_rates(self._moments[1].astype(float))
        self.log_weights = log_weights(factors)
        self._log_priors = np.log(factors.prior * len(factors.bank)).astype(np.float32)
        self.binaries = factors.bank.binaries
        self._log_shares = np.log(factors.prior / np.bincount(self.binaries, factors.prior)[self.binaries])
        self._has_siblings = np.bincount(self.binaries)[self.binaries] > 1
        # Rounded to half octaves, so that a bank needs only a few tables.
        keys, self._band_numbers = np.unique([64, 1] @ np.rint(2 * np.log2(self._moments)), return_inverse=True)
        self._bands = [Band(2 ** (key // 64 / 2), 2 ** (key % 64 / 2)) for key in keys.tolist()]

    def band(self, row: int) -> Band:
        return Band(*self._moments[:, row].tolist())

    def windows_ns(self, first: str, second: str, rows: NDArray) -> NDArray[np.int64]:
        """How far apart two detectors' triggers of these templates may be."""
        return np.array([round(1e9 * band.window(first, second)) for band in self._bands])[self._band_numbers[rows]]

    def strength(self, triggers: Columns) -> NDArray[np.float32]:
        """`ranking_snr` without the template's prior, which a network must count only once."""
        squared = triggers["ranking_snr"] ** 2 - 2 * self.log_weights[triggers["template_id"]]
        return np.minimum(np.sqrt(np.maximum(squared, 0)) * (triggers["ranking_snr"] > 0), triggers["snr"])

    def annotated(self, triggers: Columns, noise: NoiseModel, inflation: float) -> Columns:
        """Add the columns that triggers are ranked by. `inflation` is the factor by which their SNRs are too high."""
        rows, strength = triggers["template_id"], triggers["strength"] / inflation
        reach = np.sqrt(triggers["sigmasq"]) / self._sigmas[rows]
        return triggers | {
            "strength": strength,
            "lone_rank": triggers["ranking_snr"] / inflation,
            "rarity": noise.rarity(rows, strength) - _shortfall(triggers["time_ns"], strength),
            "reach": reach / inflation,  # the detector's, over that of the factors' PSD
            "amplitude": triggers["snr"] / reach,
            "leads_binary": self._leads_binary(triggers),
        }

    def _leads_binary(self, triggers: Columns) -> NDArray[np.bool_]:
        """Whether each is the best of its moment among several orientations of one binary."""
        leads, rows = np.zeros(len(triggers["snr"]), bool), np.flatnonzero(self._has_siblings[triggers["template_id"]])
        slots, binaries = triggers["time_ns"][rows] // _SLOT_NS, self.binaries[triggers["template_id"][rows]]
        leads[rows[best_of_each(slots * len(self.binaries) + binaries, triggers["strength"][rows])]] = True
        return leads

    def of_singles(self, triggers: Columns) -> NDArray:
        return triggers["rarity"] + 3 * np.log(triggers["reach"]) + self._log_priors[triggers["template_id"]]

    def of_pairs(self, ifos: tuple[str, str], first: Columns, second: Columns, delay_ns: NDArray) -> NDArray:
        """Row by row. `delay_ns` is what remains of the difference in time after any slide."""
        amplitudes = first["amplitude"], second["amplitude"]
        snr = np.hypot(amplitudes[0] * first["reach"], amplitudes[1] * second["reach"])
        # Sources uniform in volume have the density amplitude⁻⁵ in the plane of the two amplitudes.
        volume = 5 * np.log(snr / np.hypot(*amplitudes))
        statistic = first["rarity"] + second["rarity"] + volume - np.log(first["reach"] * second["reach"])
        statistic += self._log_priors[first["template_id"]]
        phase, angle = second["coa_phase"] - first["coa_phase"], np.arctan2(amplitudes[1], amplitudes[0])
        numbers = self._band_numbers[first["template_id"]]
        unlike = first["template_id"] != second["template_id"]
        for number in np.unique(numbers):
            band, own, turned = self._bands[number], (numbers == number) & ~unlike, (numbers == number) & unlike
            statistic[own] += log_odds(*ifos, band, delay_ns[own] / 1e9, phase[own], angle[own])
            if turned.any():
                statistic[turned] += log_odds_at_any_phase(*ifos, band, delay_ns[turned] / 1e9, angle[turned])
                statistic[turned] += np.log(_UNLIKE) + self._log_shares[second["template_id"][turned]]
        return statistic


def _shortfall(times_ns: NDArray[np.int64], strength: NDArray) -> NDArray:
    """How much less likely each template is than that of a loud trigger beside it, if that trigger is a signal.

    Rarity grows slowly in the tail, so without this a poor template could win by a chance trigger in another detector.
    """
    if strength.max(initial=0) < _LOUD:
        return np.zeros_like(strength)
    slots = (times_ns - times_ns.min()) // _SLOT_NS
    loudest = np.zeros(slots.max() + 1, np.float32)
    np.maximum.at(loudest, slots, strength)
    best = ndimage.maximum_filter1d(loudest, 3)[slots]
    return np.maximum(_AS_GOOD * best**2 - np.maximum(strength, _LOUD) ** 2, 0) / 2
