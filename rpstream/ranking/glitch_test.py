"""Weigh each trigger against the glitches that could have caused it."""

import numpy as np
from numpy.typing import NDArray

from rpstream.ranking.glitch_shapes import Fitted
from rpstream.ranking.traits import HERTZ
from rpstream.ranking.triggers import Columns

MOST_GLITCHES = 8

# The SNR² at which a fitted shape is as likely to be a glitch as to be Gaussian noise.
_BROAD_COST, _NARROW_COST = 30.0, 38.0
# A shape may beat a template by this share of SNR², and by what is cut from the template, and still be a merger.
# That doubt earns at most this rank².
_MISMATCH, _BENEFIT_OF_DOUBT = 0.1, 48.0
_SAFETY, _LEAKAGE = 1.5, 0.02


def glitch_columns(
    fits: list[Fitted], times: NDArray[np.float64], duration: int, power: NDArray[np.float64]
) -> Columns:
    """`times` are the fits' own, in seconds from any origin. `power` is the noise's `inspiral_power`."""
    spectra = np.zeros((len(fits), len(HERTZ)))
    for spectrum, fit in zip(spectra, fits, strict=True):
        hertz = (fit.shape.first + np.arange(len(fit.shape.values))) // duration
        spectrum[:] = np.bincount(hertz, np.abs(fit.shape.values) ** 2, len(HERTZ))[: len(HERTZ)]
    columns = {
        "time": times,
        "snr": [fit.snr for fit in fits],
        "cost": [_BROAD_COST if fit.shape.is_broad else _NARROW_COST for fit in fits],
        "width": np.sqrt(np.maximum(spectra @ HERTZ**2 - (spectra @ HERTZ) ** 2, 0.1)),
        "overlap": np.cumsum(np.sqrt(spectra * power), axis=1),  # with an inspiral, up to each frequency
    }
    return {name: np.array(column, np.float32) for name, column in columns.items()}


def against_glitches(squared_snr: NDArray, times: NDArray, traits: Columns, glitches: Columns) -> NDArray:
    """What is left of each trigger's SNR², as twice the log odds of a signal. The glitches come loudest first.

    A trigger can compete with a glitch of SNR g, which leaves ρ² - 2 ln(1 + exp((g² - cost) / 2)). Or it can concede
    the glitch, lose the most SNR that this could have given it, and meet the next one. It takes the best of these.
    """
    best, left = np.zeros_like(squared_snr), np.sqrt(squared_snr)
    squares = glitches["snr"] ** 2
    penalties = np.maximum.accumulate(2 * np.logaddexp(0, (squares - glitches["cost"]) / 2)[::-1])[::-1]
    mismatch = _MISMATCH + 1.2 * traits["cut"]
    for number, snr in enumerate(glitches["snr"]):
        strict = left**2 - penalties[number]
        doubt = np.minimum(np.minimum(strict + mismatch * squares[number], left**2), _BENEFIT_OF_DOUBT)
        best = np.maximum(best, np.maximum(strict, doubt))
        ahead = times + traits["lead"] - glitches["time"][number]
        overlap = _largest_overlap(ahead, traits, glitches["width"][number], glitches["overlap"][number])
        left = np.maximum(left - _SAFETY * snr * overlap, 0)
    return np.maximum(best, left**2)


def _largest_overlap(ahead: NDArray, traits: Columns, width: float, overlaps: NDArray[np.float32]) -> NDArray:
    """Of a glitch with templates that merge `ahead` seconds after it. It is meant to err on the high side.

    It is the overlap of their amplitudes over the frequencies that the template may pass during the glitch. A slow
    chirp stays in phase with the glitch over only √(df/dt) hertz of those, by the stationary phase approximation.
    """

    def passing(seconds: NDArray) -> NDArray:
        return np.minimum(
            traits["chirp"] * np.maximum(seconds, 1e-9) ** -0.375, np.minimum(1.5 * traits["f_end"], HERTZ[-1].item())
        )

    margin = 0.02 + 1 / (np.pi * width) + 0.3 * np.abs(ahead) + 100 * traits["mass"]
    high = passing(ahead - margin)
    low = np.where(ahead + margin > 0, np.minimum(0.85 * passing(ahead + margin), 0.3 * traits["f_end"]), high)
    amplitudes = (overlaps[high.astype(np.intp)] - overlaps[low.astype(np.intp)]) / np.sqrt(traits["energy"])
    late = np.maximum(ahead - 0.15, 1e-9)
    in_phase = np.sqrt(0.375 * passing(late) / late) / np.clip(high - low, 1e-3, 3.5 * width)
    return np.minimum(amplitudes, 1) * np.minimum(in_phase, 1) + _LEAKAGE * (np.abs(ahead) < 0.3).astype(np.float32)
