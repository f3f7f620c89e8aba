"""What do thresholds that follow the prior cost? python benchmarks/thresholds.py FACTORS.h5 [SIGNALS] [HIGHEST...]

It gives the sensitive volume of H1 and L1 at one false alarm a month, over that with a threshold of 4.5 for every
template. No strain is filtered, so the bank may be of any size. SIGNALS of each class are drawn by the bank's prior,
from an isotropic sky and uniformly in volume. Each gets a noisy SNR series in both detectors, which is then scored by
the search's own thresholds, seed rule, pair statistic and follow-up.

The odds Λ of a signal are its density over that of noise, so the signals also give the false-alarm rate: it is the sum
of their rates over Λ, above a statistic. Each set of thresholds so has its own statistic for one a month.

It assumes two detectors with the factors' PSD, the model's noise, and signal tests that take nothing. A signal matches
one template exactly and rings no other, and its class is that of the template's masses.
"""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import fft

from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR
from rpstream.coincidence.coherence import log_bayes_factors
from rpstream.coincidence.consistency import isotropic_sources
from rpstream.coincidence.noise_model import NoiseCounts, NoiseModel
from rpstream.coincidence.seeds import SeedRule
from rpstream.coincidence.statistic import REFERENCE_SNR, Statistic
from rpstream.factors.snr_series import Series
from rpstream.io.banks.factor_file import read_factors
from rpstream.model import default_model
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.pipeline.settings import Coincidence
from rpstream.ranking.single import ranking_snr
from rpstream.ranking.thresholds import group_thresholds
from rpstream.ranking.triggers import Columns, trigger_at
from rpstream.times import NS_PER_SECOND

IFOS = "H1", "L1"
CLASSES = "BBH", "NSBH", "BNS"  # by the number of neutron stars
LOWEST, MONTHLY = 4.5, 1 / (30 * 86400)
QUIETEST, LOUDEST = 5.0, 40.0  # network SNRs; the volume within the second is 1% of what is found
PEAK_REACH = RATE // 32  # samples around the signal, in which its trigger is sought
RESAMPLES = 200


@dataclass(frozen=True)
class Thresholds:
    """Each template's."""

    trigger: np.ndarray
    untested: np.ndarray

    @classmethod
    def up_to(cls, statistic: Statistic, highest: float) -> "Thresholds":
        factors, prior = statistic.factors, statistic.bank.prior
        untested = statistic.model.for_threshold(LOWEST, highest).coincidence.untested_snr
        by_group = (group_thresholds(factors, prior, *limits) for limits in ((LOWEST, highest), untested))
        return cls(*(one[factors.group_numbers] for one in by_group))


class Simulation:
    def __init__(self, statistic: Statistic, rng: np.random.Generator) -> None:
        self.statistic, self.rng = statistic, rng
        self.noise = NoiseModel(statistic.regions, NoiseCounts.none(statistic.regions))
        self.rule = SeedRule.of(statistic, Coincidence().max_far, Coincidence().loud_snr, NS_PER_SECOND)
        self.delays, self.responses = np.array([isotropic_sources(ifo) for ifo in IFOS]).swapaxes(0, 1)
        volumes = np.linalg.norm(self.responses, axis=0) ** 3
        self.cumulative_volume = np.cumsum(volumes) / volumes.sum()
        self.network_volume = volumes.mean() / np.mean(np.abs(self.responses[0]) ** 3)  # over one detector's

    def signals(self, rows: np.ndarray, choices: list[Thresholds]) -> tuple[np.ndarray, np.ndarray]:
        """The (signal,) rates in Hz if the rows held all the prior, and the (signal, choice, 2) statistic and ln Λ."""
        # SNRs are drawn with a density of SNR^-2, where a uniform universe has SNR^-4.
        span = 1 / QUIETEST - 1 / LOUDEST
        snrs = 1 / (1 / LOUDEST + span * self.rng.random(len(rows)))
        rates = self.network_volume * 3 * REFERENCE_SNR**3 * span / snrs**2 / len(rows)
        scores = []
        for row, snr in zip(rows.tolist(), snrs, strict=True):
            series = self._series(row, snr)
            peaks = {ifo: self._peak(row, one) for ifo, one in series.items()}
            scores.append([self._score(row, peaks, series, one) for one in choices])
        return rates, np.array(scores)

    def _series(self, row: int, snr: float) -> dict[str, Series]:
        """A second around the signal, for a template whose power is a Gaussian in frequency."""
        source, band = np.searchsorted(self.cumulative_volume, self.rng.random()), self.statistic.band(row)
        hertz = fft.fftfreq(RATE, 1 / RATE)
        power = np.exp(-(((hertz - band.centre) / band.width) ** 2) / 2)
        power /= power.sum()
        amplitudes = snr * self.responses[:, source, None] / np.linalg.norm(self.responses[:, source])
        spectra = amplitudes * power * np.exp(-2j * np.pi * hertz * (0.5 + self.delays[:, source, None].real))
        spectra += np.sqrt(power) * self.rng.standard_normal((len(IFOS), 2 * RATE)).view(complex)
        values, sigmasq = fft.ifft(spectra, norm="forward"), float(self.statistic.factors.sigmas[row]) ** 2
        return {
            ifo: Series(0, one.astype(np.complex64), np.ones(RATE, bool), sigmasq)
            for ifo, one in zip(IFOS, values, strict=True)
        }

    def _peak(self, row: int, series: Series) -> Columns:
        first = RATE // 2 - PEAK_REACH
        sample = first + int(np.abs(series.values[first : first + 2 * PEAK_REACH]).argmax())
        rows, value = np.array([row]), series.values[[sample]]
        return {
            "time_ns": np.array([to_ns(sample)]),
            "template_id": rows,
            "snr": np.abs(value),
            "clean_snr": np.abs(value),
            "ranking_snr": ranking_snr(np.abs(value), self.statistic.bank.log_weights[rows]),
            "coa_phase": np.angle(value),
            "sigmasq": np.array([series.sigmasq]),
            "reach": np.ones(1),
            "surprise": -self.noise.log_density(rows, np.abs(value)),
        }

    def _score(
        self, row: int, peaks: Mapping[str, Columns], series: Mapping[str, Series], thresholds: Thresholds
    ) -> tuple[float, float]:
        statistic, best, log_odds = self.statistic, -np.inf, -np.inf
        triggers = {ifo: peak for ifo, peak in peaks.items() if peak["snr"][0] >= thresholds.trigger[row]}
        for ifo, partner in IFOS, IFOS[::-1]:
            if ifo in triggers and len(self.rule.rows(triggers[ifo])):
                seed, as_it_is = {ifo: trigger_at(triggers[ifo], 0)}, (np.zeros(1, int), np.ones(1, np.float32))
                gain = log_bayes_factors(statistic, seed, partner, series[partner], *as_it_is, thresholds.untested[row])
                log_odds = max(log_odds, (statistic.lone(triggers[ifo]) + gain).item())
                best = log_odds + statistic.log_seed_weight
        if len(triggers) == len(IFOS):
            first, second = triggers.values()
            delay_ns = second["time_ns"] - first["time_ns"]
            if abs(delay_ns) <= statistic.windows_ns(IFOS, first["template_id"]):
                paired = statistic.of_pairs(IFOS, first, second, delay_ns).item()
                best, log_odds = max(best, paired), max(log_odds, paired)
        return best, log_odds


def found(rates: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(choice, signal): the rates of those that are rarer than one a month, and 0 for the rest."""
    kept = []
    for values, log_odds in scores.transpose(1, 2, 0):
        order, fars = np.argsort(-values), np.empty(len(rates))
        fars[order] = np.cumsum((rates * np.exp(-log_odds))[order])
        kept.append(rates * (fars <= MONTHLY))
    return np.array(kept)


def main(path: Path, count: int = 4000, *highest: float) -> None:
    statistic, rng = Statistic(read_factors(path), default_model()), np.random.default_rng(0)
    highest, bank, prior = highest or (5.5, 6.0), statistic.factors.bank, statistic.bank.prior
    choices, simulation = [Thresholds.up_to(statistic, one) for one in (LOWEST, *highest)], Simulation(statistic, rng)
    stars = np.sum([bank.mass1 <= HEAVIEST_NEUTRON_STAR, bank.mass2 <= HEAVIEST_NEUTRON_STAR], axis=0)
    parts = []
    for kind in np.unique(stars):
        own = prior * (stars == kind)
        rows = rng.choice(len(bank), count, p=own / own.sum())
        rates, scores = simulation.signals(rows, choices)
        parts.append((np.full(count, kind), rates * own.sum(), scores))
        means = ", ".join(f"{one.trigger[rows].mean():.2f}" for one in choices[1:])
        print(f"{CLASSES[kind]}: {own.sum():.1%} of the prior, with mean thresholds of {means}", flush=True)
    kinds, rates, scores = (np.concatenate(one) for one in zip(*parts, strict=True))

    members = {CLASSES[kind]: kinds == kind for kind in np.unique(kinds)} | {"all": kinds >= 0}
    masks = np.transpose(list(members.values()))
    weights = [np.ones(len(rates)), *rng.exponential(size=(RESAMPLES, len(rates)))]  # a Bayesian bootstrap
    volumes = np.array([found(rates * one, scores) @ masks for one in weights])  # (resample, choice, class)
    ratios = volumes[:, 1:] / volumes[:, :1]
    for limit, values, errors in zip(highest, ratios[0], ratios[1:].std(axis=0), strict=True):
        each = (f"{name} {value:.3f} ± {error:.3f}" for name, value, error in zip(members, values, errors, strict=True))
        print(f"volume with thresholds from {LOWEST} to {limit}, over that with {LOWEST}:", ", ".join(each))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:3]), *map(float, sys.argv[3:]))
