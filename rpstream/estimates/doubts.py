"""Reasons to doubt a posterior, as sentences."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.estimates.posterior import Samples
from rpstream.estimates.prior import IntrinsicPrior

FEWEST_EFFECTIVE, FEWEST_ON_SKY = 200, 20

_BEYOND = 0.1  # A smaller share of the posterior beyond an edge is not mentioned.
_SPIN_SLACK = 0.05  # A template still matches a binary whose effective spin is this far from its own.
_AT_LIMIT, _NEAR = 0.05, 1.1  # the share of the posterior, and the factor within which it is of the prior's limit
_FAINT = 7.0  # Noise alone reaches this coherent SNR in a search of seconds.
_INCOHERENT = 25.0  # of SNR², that one source cannot explain
_LEAST_DATA = 0.8  # of the signal's power


def at_bank_edge(samples: Samples, bank: Bank) -> Iterator[str]:
    """The bank's limits on mass ratio and spin are those of its templates of similar chirp mass."""
    masses, drawn = bank.chirp_mass, samples["chirp_mass"]
    distances = np.abs(np.log(masses / np.median(drawn)))
    near = bank[distances <= distances.min() + np.log(1.25)]
    spins = near.effective_spin
    outside = {
        "chirp mass": _outside(drawn, masses.min(), masses.max()),
        "mass ratio": _outside(samples["mass_ratio"], near.mass_ratio.min(), 1),
        "effective spin": _outside(samples["chi_eff"], spins.min() - _SPIN_SLACK, spins.max() + _SPIN_SLACK),
    }
    for name, share in outside.items():
        if share > _BEYOND:
            yield f"{share:.0%} of the posterior lies beyond the bank's edge in {name}"


def at_prior_edge(samples: Samples, prior: IntrinsicPrior) -> Iterator[str]:
    low, high = prior.chirp_masses
    margin = min(_NEAR, (high / low) ** (_NEAR - 1))
    near = {
        f"range of chirp mass, {low:.3g} to {high:.3g}": (
            (samples["chirp_mass"] < low * margin) | (samples["chirp_mass"] > high / margin)
        ),
        f"least mass ratio, {prior.least_mass_ratio:.2g}": samples["mass_ratio"] < _NEAR * prior.least_mass_ratio,
        f"least mass, {prior.lightest:.2g}": samples["mass2"] < _NEAR * prior.lightest,
        f"largest total mass, {prior.heaviest_total:.0f}": (
            _NEAR * (samples["mass1"] + samples["mass2"]) > prior.heaviest_total
        ),
    }
    yield from (f"the posterior is cut by the prior's {name}" for name, rows in near.items() if rows.mean() > _AT_LIMIT)


def of_sampling(effective: float, effective_on_sky: float) -> Iterator[str]:
    if effective < FEWEST_EFFECTIVE:
        yield f"too few effective samples: {effective:.0f}, where {FEWEST_EFFECTIVE} are needed"
    if effective_on_sky < FEWEST_ON_SKY:
        yield f"too few effective samples for the sky: {effective_on_sky:.0f}, where {FEWEST_ON_SKY} are needed"


def of_fit(coherent_snr: float, incoherent_snr: float) -> Iterator[str]:
    if coherent_snr < _FAINT:
        yield f"the SNR is only {coherent_snr:.1f}, so other peaks of the noise may fit as well"
    if incoherent_snr**2 - coherent_snr**2 > _INCOHERENT:
        yield f"no one source fits all detectors: the SNR is {coherent_snr:.1f}, but {incoherent_snr:.1f} in quadrature"


def of_data(observing: list[str], shares_with_data: dict[str, float]) -> Iterator[str]:
    for ifo in sorted({*observing, *shares_with_data}):
        if ifo not in shares_with_data:
            yield f"{ifo} is left out, as its whitened strain or its PSD is missing"
        elif shares_with_data[ifo] < _LEAST_DATA:
            yield f"{ifo} has data for only {shares_with_data[ifo]:.0%} of the signal's power"


def _outside(values: NDArray, low: float, high: float) -> float:
    return float(np.mean((values < low) | (values > high)))
