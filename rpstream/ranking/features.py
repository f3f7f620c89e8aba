"""Make the table of triggers from the filter's peaks and the noise around them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.model import Features
from rpstream.noise.conditioning import RATE
from rpstream.ranking.glitch_overlaps import glitch_features
from rpstream.ranking.levels import STEP, snr_variance
from rpstream.ranking.traits import HERTZ, frequency_before
from rpstream.ranking.triggers import Columns, selected
from rpstream.times import NS_PER_SECOND

NO_PEAKS: Columns = {
    "time_ns": np.empty(0, np.int64),
    "template_id": np.empty(0, np.int32),
    "snr": np.empty(0, np.float32),
    "coa_phase": np.empty(0, np.float32),
    "sigmasq": np.empty(0, np.float32),
    "cut": np.empty(0, np.float32),
    "plain_chisq": np.empty(0, np.float32),  # its mean is 1 in noise, and it allows for no mismatch
    "chisq_scale": np.empty(0, np.float32),  # what a mismatch adds to that, for each unit of SNR² that is missed
}


@dataclass(frozen=True, kw_only=True)
class NoiseAround:
    """One stride's. Times are seconds from the first merger that the stride can show."""

    levels: NDArray[np.float32]  # (step, band, window)
    degrees_of_freedom: NDArray[np.float32]  # (band,)
    glitches: Columns  # as `glitch_columns` gives them, or empty
    holes: NDArray[np.float32]  # (hole, 2) the gaps and gates that templates reach back over
    power_below: NDArray[np.float32]  # at HERTZ, the share of an inspiral's SNR² that lies below


def with_features(peaks: Columns, traits: Columns, noise: NoiseAround, origin_ns: int, model: Features) -> Columns:
    """All the table's columns but `flags` and `ranking_snr`. `traits` are the bank's `template_traits`."""
    snr, own = peaks["snr"], selected(traits, peaks["template_id"])
    seconds = ((peaks["time_ns"] - origin_ns) / NS_PER_SECOND).astype(np.float32)
    steps = np.clip((seconds * (RATE / STEP)).astype(np.intp), 0, len(noise.levels) - 1)

    hole = np.minimum(_share_in_holes(seconds, own, noise), model.largest_hole)
    mismatch = model.bank_mismatch * peaks["chisq_scale"] + model.cut_mismatch * peaks["cut"]
    mismatch += model.hole_mismatch * (hole / (1 - hole)) ** 2
    chisq = tolerant_chisq(peaks["plain_chisq"], mismatch * snr**2)
    triggers = {
        **{name: peaks[name] for name in ("time_ns", "template_id", "snr", "coa_phase", "sigmasq", "cut")},
        "chisq": chisq,
        "reweighted_snr": reweighted_snr(snr, chisq),
        "variance": snr_variance(_lasting(noise.levels, model), noise.degrees_of_freedom, steps, snr**2, own, model),
        **glitch_features(snr, seconds, own, noise.glitches, model),
    }
    return triggers | bounded_by_chisq(triggers, peaks["plain_chisq"], own, model)


def bounded_by_chisq(triggers: Columns, plain_chisq: NDArray, traits: Columns, model: Features) -> Columns:
    """The leakages and the variance, which for a long inspiral are no more than its χ² has room for.

    Those are worst cases, made from the strain. But a long inspiral spreads any glitch or rise of the noise over all
    the SNR series around its peak, where the χ² measures it: a leakage L adds L² / 2, and a variance multiplies it.
    An early warning's peak is too wide for that.
    """
    is_long = (traits["chirp"] > model.long_inspiral) & (traits["lead"] == 0)
    leakage = model.leakage_safety * np.sqrt(2 * np.maximum(plain_chisq - model.clear_chisq, 0))
    variance = np.maximum(model.variance_per_chisq * plain_chisq, 1)
    bounds = {"leakage": leakage, "louder_leakage": leakage, "variance": variance}
    return {
        name: np.where(is_long, np.minimum(triggers[name], bound), triggers[name]) for name, bound in bounds.items()
    }


def tolerant_chisq(plain: NDArray, allowance: NDArray) -> NDArray[np.float32]:
    """It has unit mean for noise and for signals, and is near 1 for a loud signal that its template does not match.

    With A the allowance, a departure x from 1 becomes x |x| / (|x| + A) / (1 + A). The usual division by 1 + A alone
    would put a loud, exact signal far below 1.

    >>> tolerant_chisq(np.array([1, 12, 900]), np.array([40, 40, 40])).astype(float).round(2).tolist()
    [1.0, 1.06, 21.99]
    """
    excess = plain - 1
    return (1 + excess * np.abs(excess) / ((np.abs(excess) + allowance + 1e-30) * (1 + allowance))).astype(np.float32)


def reweighted_snr(snr: NDArray[np.float32], chisq: NDArray[np.float32]) -> NDArray[np.float32]:
    """PyCBC's `newsnr`, for a reduced χ²:  ρ ((1 + χ⁶) / 2)^(-1/6)  where χ² > 1 (Babak et al. 2013)."""
    return (snr * ((1 + np.maximum(chisq, 1).astype(float) ** 3) / 2) ** (-1 / 6)).astype(np.float32)


def _lasting(levels: NDArray[np.float32], model: Features) -> NDArray[np.float32]:
    """The (step, band, window) levels, without most of a burst that ended over a second ago, such as a loud merger."""
    lasting = levels.copy()
    lasting[..., 1] = np.minimum(levels[..., 1], np.maximum(levels[..., 0], 1) + model.past_excess)
    return lasting


def _share_in_holes(seconds: NDArray, traits: Columns, noise: NoiseAround) -> NDArray[np.float32]:
    """Of each template's SNR², by the frequencies that it passes during them."""
    share = np.zeros(len(seconds), np.float32)
    for edges in noise.holes:
        frequencies = np.minimum(frequency_before(seconds + traits["lead"] - edges[:, None], traits), traits["f_end"])
        at_start, at_stop = np.interp(frequencies, HERTZ, noise.power_below)
        share += (at_stop - at_start) / traits["energy"]
    return share
