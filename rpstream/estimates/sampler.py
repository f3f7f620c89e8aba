"""From a candidate and the whitened strain to the posterior of its source."""

from collections.abc import Mapping
from dataclasses import dataclass
from hashlib import sha256

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.errors import RpstreamError
from rpstream.estimates import distance, doubts
from rpstream.estimates.antennas import Antennas
from rpstream.estimates.arrivals import Arrivals
from rpstream.estimates.binning import Binning, phasors
from rpstream.estimates.extrinsic import Extrinsics, SkyDensity, orientation_shares
from rpstream.estimates.intrinsic import Population
from rpstream.estimates.posterior import Posterior, Samples
from rpstream.estimates.prior import IntrinsicPrior
from rpstream.estimates.proposal import Proposal
from rpstream.estimates.segments import Segments, cut_segments, template_end_ns
from rpstream.estimates.sky_map import SkyMap, adaptive_map
from rpstream.estimates.weights import effective_count, resample
from rpstream.factors.model import Factors
from rpstream.messages import Candidate, merger_ns
from rpstream.noise.whitened_strain import WhitenedRecord

SAMPLES = 2048

_FIRST_DRAWS = 2000
_NEAR_TEMPLATE = 0.15  # The variance of the phase, in rad², within which the search for the peak starts.
_WANTED_EFFECTIVE = 1000
_DRAWS, _MOST_ROUNDS = 1500, 12
_EXTRINSICS = 256  # that a waveform's likelihood is summed over


@dataclass(frozen=True)
class _Resolution:
    """Of a pass over the sky."""

    draws: tuple[int, ...]  # Powers of 2, which are tried in turn
    effective: int  # until so many carry the map.
    split: int  # pixels at a time
    largest: float  # probability in one pixel


_ROUGH, _FINE = _Resolution((128, 256, 512, 512), 25, 384, 1 / 100), _Resolution((512, 1024), 50, 768, 1 / 800)


def estimate(candidate: Candidate, records: Mapping[str, WhitenedRecord], factors: Factors) -> Posterior:
    """The same candidate and strain always give the same posterior."""
    return Estimator(factors.bank, factors.recipe.f_high)(candidate, cut_segments(candidate, records))


class Estimator:
    """It keeps what all the candidates of one search share. `f_high` is where that search's templates stop."""

    def __init__(self, bank: Bank, f_high: float) -> None:
        self._bank, self._f_high, self._prior = bank, f_high, IntrinsicPrior.around(bank)
        distance.make_tables()  # The first candidate must not wait for these.
        phasors()

    def __call__(self, candidate: Candidate, segments: Segments) -> Posterior:
        if not segments.detectors:
            raise RpstreamError("no detector has whitened strain and a PSD at its time")
        template = self._bank[candidate["template_id"]]
        binning = Binning(segments, template, merger_ns(candidate), self._f_high)
        rng = np.random.default_rng(list(sha256(candidate["id"].encode()).digest()))
        prior = self._prior.near(float(template.chirp_mass[0]))
        sampling = _Sampling(prior, binning, template_end_ns(candidate), rng)
        sampling.find_peak()
        sampling.converge()
        sky_map, samples = sampling.finish()
        shares = {ifo: summary.share_with_data for ifo, summary in binning.summaries.items()}
        warnings = [
            *doubts.of_sampling(sampling.effective, sampling.effective_on_sky),
            *doubts.of_fit(samples["snr"].max(), sampling.population.snrs.max()),
            *doubts.at_bank_edge(samples, self._bank),
            *doubts.at_prior_edge(samples, prior),
            *doubts.of_data(candidate["observing"], shares),
        ]
        ifos = list(binning.summaries)
        return Posterior(candidate["id"], merger_ns(candidate), ifos, samples, sky_map, sampling.effective, warnings)


class _Sampling:
    """The steps of one estimate, in order."""

    def __init__(self, prior: IntrinsicPrior, binning: Binning, time_ns: int, rng: np.random.Generator) -> None:
        arrivals = Arrivals(binning)
        self._prior, self._binning, self._rng = prior, binning, rng
        self._antennas = Antennas(arrivals.ifos, time_ns)
        self.population = Population(prior, binning, arrivals, rng)
        self._log_likelihoods = np.empty(0)  # of the population, as well as they are known so far
        self._extrinsics: Extrinsics | None = None  # from the latest pass over the sky
        self.effective_on_sky = 0.0

    @property
    def effective(self) -> float:
        return effective_count(self.population.log_weights(self._log_likelihoods))

    def find_peak(self) -> None:
        """Close in on all waveforms that resemble the template, and only then on the data.

        Far from the signal the likelihood is noise, and would show no way to it.
        """
        population, rng = self.population, self._rng
        points = self._prior.scattered(_FIRST_DRAWS, rng)
        population.add(broad := Proposal(points, np.zeros(len(points)), rng), _FIRST_DRAWS)

        def as_drawn() -> NDArray:
            return broad.log_density(population.points) - self._prior.log_density(population.points)

        def resemblance() -> NDArray:
            return -population.phase_variances / (2 * _NEAR_TEMPLATE)

        population.anneal(as_drawn, resemblance)
        population.anneal(resemblance, lambda: population.incoherent)
        population.add_towards(population.incoherent, _DRAWS)
        self._log_likelihoods = population.incoherent

    def converge(self) -> None:
        """Draw until the coherent likelihood leaves enough effective samples."""
        population = self.population
        density, _, extrinsics = self._sky(_ROUGH)
        marginalizer = density.marginalizer(extrinsics)
        self._log_likelihoods = marginalizer.log_likelihoods(population.ratios)
        for _ in range(_MOST_ROUNDS):
            population.add_towards(self._log_likelihoods, _DRAWS)
            added = marginalizer.log_likelihoods(population.ratios[len(self._log_likelihoods) :])
            self._log_likelihoods = np.append(self._log_likelihoods, added)
            if self.effective >= _WANTED_EFFECTIVE:
                return

    def finish(self) -> tuple[SkyMap, Samples]:
        density, sky_map, _ = self._sky(_FINE)
        blocks = [self._complete(rows, density, sky_map) for rows in np.split(self._drawn(SAMPLES), SAMPLES // 512)]
        return sky_map, {name: np.concatenate([block[name] for block in blocks]).astype(float) for name in blocks[0]}

    def _drawn(self, count: int) -> NDArray:
        return self._rng.permutation(resample(self.population.log_weights(self._log_likelihoods), count, self._rng))

    def _sky(self, resolution: _Resolution) -> tuple[SkyDensity, SkyMap, Extrinsics]:
        """A loud, edge-on source fits few orientations, and takes more than one pass to find them."""
        snr = max(float(self.population.snrs.max()), distance.FAINTEST)
        for count in resolution.draws:
            rows, orientations = self._drawn(count), orientation_shares(self._extrinsics, snr)
            waveforms = self.population.ratios[rows], self._log_likelihoods[rows]
            density = SkyDensity(self._binning, self._antennas, *waveforms, orientations, snr, self._rng)
            sky_map = adaptive_map(density, resolution.split, resolution.largest)
            self._extrinsics = extrinsics = density.draw(sky_map, _EXTRINSICS, self._rng)
            self.effective_on_sky = density.effective_draws(extrinsics)
            if self.effective_on_sky >= resolution.effective:
                break
        return density, sky_map, extrinsics

    def _complete(self, rows: NDArray, density: SkyDensity, sky_map: SkyMap) -> Samples:
        """Give each of these points a direction, an orientation and a distance."""
        offered = density.draw(sky_map, len(rows), self._rng)
        chosen, likelihood = density.marginalizer(offered).draw(self.population.ratios[rows], self._rng)
        extrinsics, distances = offered[chosen], likelihood.draw_distances(self._rng)
        binaries = Bank.of(*self._prior.binaries(self.population.points[rows]))
        redshifts = distance.redshift(distances)
        return {
            **{name: binaries.column(name) for name in ("mass1", "mass2", "spin1z", "spin2z")},
            "chirp_mass": binaries.chirp_mass,
            "source_chirp_mass": binaries.chirp_mass / (1 + redshifts),
            "mass_ratio": binaries.mass_ratio,
            "chi_eff": binaries.effective_spin,
            "distance": distances,
            "redshift": redshifts,
            "inclination": np.arccos(extrinsics.cos_inclination),
            "ra": extrinsics.ra,
            "dec": extrinsics.dec,
            "snr": likelihood.snr,
        }
