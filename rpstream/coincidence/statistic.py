"""The one statistic: the log of the ratio of two densities, of signals and of noise, at a set of triggers.

Signals are uniform in volume, and are shared among the templates by the prior. They are taken to come once a second
above REFERENCE_SNR in a detector with the factors' own PSD, which sets the scale: a false-alarm rate is then roughly
a tenth of exp(-statistic) Hz. With ρ the SNR, and `reach` the detector's range over that of the factors' PSD:

    lone:  ln(3 × 8³ × prior × reach³ / ρ⁴) + surprise
    pair:  ln(3 × 8³ × prior / (amplitude⁵ × reach₁ × reach₂)) + ln PairDensity + surprise₁ + surprise₂

Here  amplitude = |(ρ₁ / reach₁, ρ₂ / reach₂)|  and  surprise = -ln n(clean_snr) - shortfall,  with n the noise model.
A detector without a trigger adds the log of its Bayes factor (coherence.py), and a lone trigger with any such
partner adds ln seed_weight.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rpstream.coincidence.consistency import Band, PairDensity
from rpstream.coincidence.noise_model import NoiseModel, Regions
from rpstream.factors.model import Factors
from rpstream.model import Coincidence, Model
from rpstream.ranking.ranked_bank import RankedBank
from rpstream.ranking.single import clean_snr, ranking_snr, with_all_features
from rpstream.ranking.thresholds import group_thresholds
from rpstream.ranking.triggers import Columns, best_of_each, length, ordered, selected
from rpstream.times import NS_PER_SECOND

REFERENCE_SNR = 8.0
LOG_SIGNALS = math.log(3 * REFERENCE_SNR**3)

MOMENT_NS = NS_PER_SECOND // 8
"""The triggers of one signal lie within about this time."""

CONTEXT_NS = 2 * MOMENT_NS
"""What is made of a trigger depends on the others within this time."""

_REPRESENTATIVES = 256
_KEPT = ("time_ns", "template_id", "snr", "coa_phase", "sigmasq", "chisq", "reweighted_snr", "flags")


class Statistic:
    def __init__(self, factors: Factors, model: Model) -> None:
        self.factors, self.model, self.bank = factors, model, RankedBank(factors, model)
        self.regions = Regions(self.bank)
        self.log_priors = np.log(self.bank.prior).astype(np.float32)
        self.by_chirp_mass = np.argsort(factors.bank.chirp_mass, kind="stable").astype(np.int32)
        self.representatives = _representatives(self.bank.prior, self.by_chirp_mass)
        self.binaries = factors.bank.binaries
        # Above its threshold, a detector has a trigger of its own, which has been tested.
        thresholds = group_thresholds(factors, self.bank.prior, *model.coincidence.untested_snr)
        self.untested_snrs = thresholds[factors.group_numbers]
        self.log_seed_weight = math.log(model.coincidence.seed_weight)
        self._log_shares = np.log(self.bank.prior / np.bincount(self.binaries, self.bank.prior)[self.binaries])
        self._has_siblings = np.bincount(self.binaries)[self.binaries] > 1
        # Rounded to half octaves, so that a bank needs only a few tables.
        centres, widths = np.rint(2 * np.log2(self.bank.moments)).astype(int)
        keys, self._band_numbers = np.unique(64 * centres + widths, return_inverse=True)
        self._bands = tuple(Band(2 ** (key // 64 / 2), 2 ** (key % 64 / 2)) for key in keys.tolist())

    def band(self, row: int) -> Band:
        return Band(*self.bank.moments[:, row].tolist())

    def densities(self, ifos: tuple[str, str]) -> list[PairDensity]:
        """One for each of the bank's bands."""
        return _densities(ifos, self._bands, self.model.coincidence)

    def windows_ns(self, ifos: tuple[str, str], rows: NDArray) -> NDArray[np.int64]:
        """How far apart two detectors' triggers of these templates may be."""
        windows = [round(one.window * NS_PER_SECOND) for one in self.densities(ifos)]
        return np.array(windows)[self._band_numbers[rows]]

    def tested(self, table: Columns) -> Columns:
        """The triggers that the signal tests leave, in order of time, with their ranks and reach."""
        table = with_all_features(table, self.bank.log_weights)
        clean = clean_snr(table, self.model.signal_tests)
        triggers = {name: table[name] for name in _KEPT} | {"clean_snr": clean}
        triggers = ordered(selected(triggers, clean >= self.model.coincidence.least_clean_snr))
        rows = triggers["template_id"]
        triggers["ranking_snr"] = ranking_snr(triggers["clean_snr"], self.bank.log_weights[rows])
        triggers["reach"] = np.sqrt(triggers["sigmasq"]) / self.factors.sigmas[rows]
        return triggers

    def scored(self, tested: Columns, noise: NoiseModel) -> Columns:
        """Those of them that may be paired, with `surprise`, `leads_binary` and `loudness`.

        The last is the trigger's part of an upper bound on any pair's statistic: see `headroom`.
        """
        # A glitch rings a template many times over, which would multiply its pairs.
        cells = _moments(tested["time_ns"], CONTEXT_NS) * len(self.binaries) + tested["template_id"]
        triggers = selected(tested, np.sort(best_of_each(cells, tested["clean_snr"])))
        rows, log_density = triggers["template_id"], noise.log_density
        surprise = -log_density(rows, triggers["clean_snr"], triggers["time_ns"]) - self._shortfall(triggers)
        geometry = 1.5 * np.log(triggers["reach"]) - 2.5 * np.log(triggers["snr"])
        loudness = surprise + self.log_priors[rows] / 2 + geometry
        return triggers | {"surprise": surprise, "loudness": loudness, "leads_binary": self._leads_binary(triggers)}

    def lone(self, triggers: Columns) -> NDArray[np.float32]:
        signals = self.log_priors[triggers["template_id"]] + 3 * np.log(triggers["reach"]) - 4 * np.log(triggers["snr"])
        return LOG_SIGNALS + signals + triggers["surprise"]

    def of_pairs(self, ifos: tuple[str, str], first: Columns, second: Columns, delay_ns: NDArray) -> NDArray:
        """Row n of `first` with row n of `second`. `delay_ns` is what a slide leaves of their difference in time."""
        amplitudes = first["snr"] / first["reach"], second["snr"] / second["reach"]
        signals = self.log_priors[first["template_id"]] - 5 * np.log(np.hypot(*amplitudes))
        signals -= np.log(first["reach"] * second["reach"])

        delay, phase = delay_ns / NS_PER_SECOND, second["coa_phase"] - first["coa_phase"]
        angle = np.arctan2(amplitudes[1], amplitudes[0])
        bands, unlike = self._band_numbers[first["template_id"]], first["template_id"] != second["template_id"]
        densities = self.densities(ifos)
        for band in np.flatnonzero(np.bincount(bands)):
            own = np.flatnonzero((bands == band) & ~unlike)
            signals[own] += densities[band].log_at(delay[own], phase[own], angle[own])
            if len(turned := np.flatnonzero((bands == band) & unlike)):
                shares = (
                    math.log(self.model.coincidence.unlike_orientations)
                    + self._log_shares[second["template_id"][turned]]
                )
                signals[turned] += densities[band].log_at_any_phase(delay[turned], angle[turned]) + shares
        return LOG_SIGNALS + signals + first["surprise"] + second["surprise"]

    def headroom(self, ifos: tuple[str, str]) -> float:
        """No pair's statistic exceeds its triggers' summed `loudness` by more, since amplitude² ≥ 2 × their product."""
        return LOG_SIGNALS - 2.5 * math.log(2) + max(one.log_highest for one in self.densities(ifos))

    def _shortfall(self, triggers: Columns) -> NDArray[np.float32]:
        """How much less likely each template is than that of a loud trigger beside it, if that trigger is a signal.

        The noise's density falls slowly in its tail, so without this a poor template could win by a chance partner.
        """
        snr, model = triggers["clean_snr"], self.model.coincidence
        if snr.max(initial=0) < model.loud_snr:
            return np.zeros_like(snr)
        moments = _moments(triggers["time_ns"], MOMENT_NS)
        loudest = np.zeros(moments.max() + 1, np.float32)
        np.maximum.at(loudest, moments, snr)
        best = ndimage.maximum_filter1d(loudest, 3)[moments]
        return np.maximum(model.as_good * best**2 - np.maximum(snr, model.loud_snr) ** 2, 0) / 2

    def _leads_binary(self, triggers: Columns) -> NDArray[np.bool_]:
        """Whether each is the best of its moment among several orientations of one binary."""
        leads, rows = np.zeros(length(triggers), bool), np.flatnonzero(self._has_siblings[triggers["template_id"]])
        cells = _moments(triggers["time_ns"][rows], MOMENT_NS) * len(self.binaries)
        cells += self.binaries[triggers["template_id"][rows]]
        leads[rows[best_of_each(cells, triggers["clean_snr"][rows])]] = True
        return leads


@cache
def _densities(ifos: tuple[str, str], bands: tuple[Band, ...], model: Coincidence) -> list[PairDensity]:
    return [PairDensity(*ifos, band, model) for band in bands]


def _moments(times_ns: NDArray[np.int64], length_ns: int) -> NDArray[np.int64]:
    """Numbers for the cells of GPS time that these rising times lie in. Only neighbouring cells differ by 1."""
    cells = times_ns // length_ns
    return np.cumsum(np.minimum(np.diff(cells, prepend=cells[:1]), 2))


def _representatives(prior: NDArray[np.float64], order: NDArray[np.int32]) -> tuple[NDArray, NDArray[np.float64]]:
    """A few templates that are spread along `order`, and how many of the bank's each stands for.

    The likely templates are few, so half of them are drawn by the prior.
    """
    chances = (prior + 1 / len(prior)) / 2
    rows = order[np.searchsorted(np.cumsum(chances[order]), (np.arange(_REPRESENTATIVES) + 0.5) / _REPRESENTATIVES)]
    return rows, 1 / (_REPRESENTATIVES * chances[rows])
