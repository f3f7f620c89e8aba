"""The ranking statistic: roughly the log of the odds that triggers come from a signal and not from noise."""

import math

import numpy as np
from numpy.typing import NDArray

from rpstream.coincidence.consistency import Band, log_odds
from rpstream.coincidence.snr_variance import gaussian_rate
from rpstream.factors.model import Factors
from rpstream.factors.nodes import NodeWeights
from rpstream.ranking.triggers import Columns

_GAUSSIAN_UP_TO = 7.0  # Real noise has an exponential tail beyond this reweighted SNR.
_PRIOR_COUNT = 20.0  # A template is taken for an average one until it has about this many triggers.
_RATE_MEMORY = 3600.0  # seconds


class NoiseRates:
    """How often each template triggers in one detector."""

    def __init__(self, templates: int) -> None:
        self.counts = np.zeros(templates, np.float32)

    def count(self, rows: NDArray, seconds: float) -> None:
        self.counts *= math.exp(-seconds / _RATE_MEMORY)
        np.add.at(self.counts, rows, np.float32(1))

    def log_excess(self, rows: NDArray) -> NDArray:
        """ln of these templates' rates over the average."""
        return np.log((self.counts[rows] + _PRIOR_COUNT) / (self.counts.mean() + _PRIOR_COUNT))


class Ranking:
    def __init__(self, factors: Factors) -> None:
        self._sigmas = np.empty(len(factors.bank), np.float32)
        self._band_numbers = np.empty(len(factors.bank), np.int16)
        self.gaussian_rate = 0.0  # triggers a second
        weights, numbers = NodeWeights(factors.psd, factors.recipe.f_high), dict[Band, int]()
        for group in factors.groups:
            power = group.power * weights.at(group.nodes)
            centre = np.average(group.nodes, weights=power)
            width = np.sqrt(np.average((group.nodes - centre) ** 2, weights=power))
            self.gaussian_rate += gaussian_rate(width) * len(group.sigmas)
            # Rounded to half octaves, so that a bank needs only a few tables.
            band = Band(*(2 ** (round(2 * math.log2(max(hertz, 1))) / 2) for hertz in (centre, width)))
            self._band_numbers[group.template_ids] = numbers.setdefault(band, len(numbers))
            self._sigmas[group.template_ids] = group.sigmas
        self._bands = list(numbers)

    def windows_ns(self, first: str, second: str, rows: NDArray) -> NDArray[np.int64]:
        """How far apart two detectors' triggers of these templates may be."""
        return np.array([round(1e9 * band.window(first, second)) for band in self._bands])[self._band_numbers[rows]]

    def annotated(self, triggers: Columns, rates: NoiseRates, inflation: float) -> Columns:
        """Add the columns that triggers are ranked by."""
        rows, strength = triggers["template_id"], triggers["reweighted_snr"] / inflation
        core, reach = np.minimum(strength, _GAUSSIAN_UP_TO), np.sqrt(triggers["sigmasq"]) / self._sigmas[rows]
        return triggers | {
            "strength": strength,  # the reweighted SNR, allowing for a rise in the noise
            "rarity": core * (strength - core / 2) - rates.log_excess(rows),  # -ln of its density in noise
            "reach": reach / inflation,  # the detector's, over that of the factors' PSD
            "amplitude": triggers["snr"] / reach,
        }

    def of_singles(self, triggers: Columns) -> NDArray:
        return triggers["rarity"] + 3 * np.log(triggers["reach"])

    def of_pairs(self, ifos: tuple[str, str], first: Columns, second: Columns, delay_ns: NDArray) -> NDArray:
        """Row by row. `delay_ns` is what remains of the difference in time after any slide."""
        amplitudes = first["amplitude"], second["amplitude"]
        snr = np.hypot(amplitudes[0] * first["reach"], amplitudes[1] * second["reach"])
        # Sources uniform in volume have the density amplitude⁻⁵ in the plane of the two amplitudes.
        volume = 5 * np.log(snr / np.hypot(*amplitudes))
        statistic = first["rarity"] + second["rarity"] + volume - np.log(first["reach"] * second["reach"])
        phase, angle = second["coa_phase"] - first["coa_phase"], np.arctan2(amplitudes[1], amplitudes[0])
        numbers = self._band_numbers[first["template_id"]]
        for number in np.unique(numbers):
            own = numbers == number
            statistic[own] += log_odds(*ifos, self._bands[number], delay_ns[own] / 1e9, phase[own], angle[own])
        return statistic
