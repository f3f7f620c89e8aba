"""Fit the rows of B to an oblivious projection.

Correlating in k dimensions amounts to filtering with h ΩΩᵀ, which is the template h plus white noise with
Ns / k times its energy. Everything that assumes the filter to be the template is corrected here.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rpstream.factors.model import Factors
from rpstream.factors.projection import RandomProjection, there_and_back
from rpstream.factors.shards import ProjectedRows, Shard, WhitenedGroup, template_norms
from rpstream.factors.tiling import TAIL, Tiler
from rpstream.noise.conditioning import RATE
from rpstream.noise.drift import BAND_EDGES
from rpstream.noise.estimation import FREQUENCIES
from rpstream.noise.whitening import WhiteningFilter, levelled, power_gain

SAMPLES_AT_ONCE = 2**23
"""Of rows at full length. Ω is made once for each such batch."""

_LEAD = 0.25  # Seconds kept before the longest template starts. Every further sample folds in more noise.


def window_length(factors: Factors) -> int:
    """Ns: the samples of the one window that serves all groups."""
    longest = max(group.tracks.start(group.nodes[0]) - group.lead(factors.recipe) for group in factors.groups)
    return math.ceil(4 * (longest + _LEAD + TAIL)) * RATE // 4


def sketched_shards(
    groups: Sequence[WhitenedGroup], tiler: Tiler, whitening: WhiteningFilter, projection: RandomProjection
) -> Iterator[Shard]:
    """One for each group."""
    seconds = projection.length / RATE
    rows = np.concatenate([tiler.whole(one.rows, one.group.nodes, one.group.tracks, seconds) for one in groups])
    projected, filters = there_and_back(projection, rows / np.float32(np.sqrt(RATE)))
    # The filters reach outside the band, where whitened noise is weaker.
    noise = whitening.psd.at(FREQUENCIES) * power_gain(whitening.conditioning)
    noise /= levelled(whitening.conditioning, whitening.psd)
    spectra = fft.fft(filters, norm="ortho", overwrite_x=True)
    spectra *= np.sqrt(np.interp(np.abs(fft.fftfreq(projection.length, 1 / RATE)), FREQUENCIES, noise))
    noise_shares = np.diff(np.interp(BAND_EDGES, FREQUENCIES, np.cumsum(noise) / noise.sum()))
    ends = np.cumsum([len(one.rows) for one in groups])[:-1]
    for one, own, own_spectra in zip(groups, np.split(projected, ends), np.split(spectra, ends), strict=True):
        yield _shard(one, own, template_norms(one.coefficients, own_spectra @ own_spectra.conj().T), noise_shares)


def _shard(group: WhitenedGroup, projected: NDArray, norms: NDArray[np.float64], noise_shares: NDArray) -> Shard:
    mixing, longest = group.mixing(norms, group.autocorrelation)
    responses = template_norms(group.coefficients, projected @ projected.conj().T) ** 2 / norms
    members = group.members(responses)
    # Only this share of the SNR's variance has the template's spectrum and autocorrelation. The rest is white.
    matched = np.minimum(1, (2 * responses) ** 2)  # A whitened template's norm is a half.
    band_power = matched.mean() * members.band_power + (1 - matched.mean()) * noise_shares
    shape = np.mean(np.abs(mixing.autocorrelation) ** 2, axis=1)
    # A signal is folded too, which adds a variance of SNR² / k at every other lag.
    terms = 1 + shape * (1 - 2 * matched), np.full(len(shape), 1 / projected.shape[1])
    mean, growth = np.array(terms) / (1 - shape)
    chisq_terms = np.stack([mean, growth, 1 / (1 - shape)], axis=1).astype(np.float32)
    return Shard(
        ProjectedRows(group.ranks, (projected.conj() * (np.sqrt(2) * longest)).astype(np.complex64)),
        # White noise can peak on any one sample, so no sample may be screened out by its neighbour.
        replace(mixing, coherence=np.zeros(1, np.float32), screen_ranks=np.ones(len(norms), np.int32)),
        replace(members, chisq_terms=chisq_terms, band_power=band_power.astype(np.float32)),
    )
