"""What the signal tests need to know of each template. Leading-order formulas are enough for that."""

import lal
import numpy as np
from numpy.typing import NDArray

from rpstream.factors.model import Factors
from rpstream.factors.nodes import NodeWeights
from rpstream.noise.psd import Psd
from rpstream.ranking.triggers import Columns

HERTZ = np.arange(513.0)
"""The frequencies of the tables. Little SNR, and little of a glitch, lies above them."""

BAND_TOPS = np.array([65, 110, 190, 400])
"""The noise level is followed in bands from the lowest frequency up to each of these."""

WINDOWS = ((-1.25, -0.25), (-4.0, -0.25), (0.0625, 0.1875), (-0.1875, 0.0))
"""Seconds from a trigger, over which that level is measured."""

_RINGDOWN_TOP = 1.5  # in units of the ringdown's frequency
_RINGDOWN_CYCLES, _RINGDOWN_SPIN = 0.095, 0.35  # f M = cycles × (1 + spin × effective spin), for like masses
_LEAST_RINGING, _RINGING_MASS = 0.05, 300  # The share of SNR² after a merger is the least + (total mass / mass)².


def inspiral_power(psd: Psd, f_low: float, f_high: float) -> NDArray[np.float64]:
    """At HERTZ, the share of an inspiral's SNR². Lines are averaged over each hertz."""
    fine = HERTZ[:, None] + np.arange(8) / 8
    power = np.mean(((fine >= f_low) & (fine <= f_high)) * np.maximum(fine, 1) ** (-7 / 3) / psd.at(fine), axis=1)
    return power / power.sum()


def frequency_moments(factors: Factors) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The mean and the spread of the frequencies that each template's SNR² comes from, for the factors' own PSD."""
    power, ends = inspiral_power(factors.psd, factors.f_low, factors.recipe.f_high), _end_frequencies(factors)
    total, first, second = (np.interp(ends, HERTZ, np.cumsum(power * (HERTZ + 0.5) ** order)) for order in range(3))
    has_modes, weights = factors.bank.has_higher_modes, NodeWeights(factors.psd, factors.recipe.f_high)
    for group in (one for one in factors.groups if has_modes[one.template_ids].any()):  # No formula holds for these.
        shares = np.abs(group.coefficients @ group.surrogates) ** 2 * weights.at(group.nodes)
        for order, moment in enumerate((total, first, second)):
            moment[group.template_ids] = shares @ group.nodes**order
    return first / total, np.sqrt(np.maximum(second / total - (first / total) ** 2, 4))


def log_weights(prior: NDArray[np.float64], bandwidths: NDArray) -> NDArray[np.float32]:
    """What each template adds to the log odds of a peak:  ln(prior / bandwidth),  less its mean over the prior.

    The odds are an integral over time, and a narrow band makes a wide peak.
    """
    logs = np.log(prior / bandwidths)
    return (logs - prior @ logs).astype(np.float32)


def frequency_before(seconds: NDArray, traits: Columns) -> NDArray:
    """That which templates pass so long before their merger. At the merger and after it, the top of their ringdown."""
    top = np.minimum(_RINGDOWN_TOP * traits["f_end"], HERTZ[-1].item())
    return np.minimum(traits["chirp"] * np.maximum(seconds, 1e-9) ** -0.375, top)


def template_traits(factors: Factors, power: NDArray[np.float64]) -> Columns:
    """Columns in the bank's order. `power` is the `inspiral_power` of the noise that is being searched."""
    bank, ends, below = factors.bank, _end_frequencies(factors), np.cumsum(power)
    # A template passes the frequency chirp · τ^(-3/8) at τ seconds before its merger.
    chirp = (5 / 256) ** 0.375 * (bank.chirp_mass * lal.MTSUN_SI) ** -0.625 / np.pi
    energy = np.maximum(np.interp(ends, HERTZ, below), 1e-6)

    def share_before(seconds: float) -> NDArray[np.float64]:
        return np.interp(np.minimum(chirp * (factors.leads - seconds) ** -0.375, ends), HERTZ, below) / energy

    before = {edge: share_before(edge) for window in WINDOWS[:2] for edge in window}
    # The whitening filter delays a heavy binary's low frequencies, and rings at its lines.
    ringing = np.minimum(_LEAST_RINGING + ((bank.mass1 + bank.mass2) / _RINGING_MASS) ** 2, 1)
    traits = {
        "chirp": chirp,
        "lead": factors.leads,
        "mass": (bank.mass1 + bank.mass2) * lal.MTSUN_SI,
        "f_end": ends,
        "energy": energy,
        "recent": 1 - before[WINDOWS[1][0]],  # the share of its SNR² that comes within the longest window
        "own": np.stack(
            [*(before[stop] - before[start] for start, stop in WINDOWS[:2]), ringing], axis=1
        ),  # its share in each window
    }
    bands = np.digitize(ends, np.sqrt(BAND_TOPS[1:] * BAND_TOPS[:-1])).astype(np.uint8)
    return {name: column.astype(np.float32) for name, column in traits.items()} | {"band": bands}


def _end_frequencies(factors: Factors) -> NDArray[np.float64]:
    """Near the ringdown, and within the band."""
    bank = factors.bank
    total_mass = (bank.mass1 + bank.mass2) * lal.MTSUN_SI
    ringdown = _RINGDOWN_CYCLES * (1 + _RINGDOWN_SPIN * bank.effective_spin) / total_mass
    return np.minimum(np.maximum(ringdown, bank.f_lower + 5), min(HERTZ[-1], factors.recipe.f_high))
