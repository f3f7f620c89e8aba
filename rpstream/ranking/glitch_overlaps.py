"""The features that say how far fitted glitches could have caused a trigger."""

import numpy as np
from numpy.typing import NDArray

from rpstream.model import Features
from rpstream.ranking.glitch_shapes import Fitted
from rpstream.ranking.traits import HERTZ, frequency_before
from rpstream.ranking.triggers import Columns

MOST_GLITCHES = 64

_SAME_MOMENT = 0.3  # seconds
_PART_OF_BURST = 0.1  # A shape that may overlap a template by this much is counted in its `burst_snr`.

# Bounds on where a chirp may be during a glitch. They are wide, as the track is only that of leading order.
_TIME_MARGIN, _TRACK_ERROR, _MERGER_DURATION = 0.02, 0.3, 100  # seconds; of the time left; in units of the total mass
_BELOW_TRACK, _MERGER_BAND = 0.85, 0.3  # of the track's frequency; of the ringdown's
_SLOW_CHIRP = 0.15  # Seconds before the merger up to which the phase is taken to be stationary.
_GLITCH_BAND = 3.5  # in units of its spread in frequency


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
        "is_narrow": [not fit.shape.is_broad for fit in fits],
        "width": np.sqrt(np.maximum(spectra @ HERTZ**2 - (spectra @ HERTZ) ** 2, 0.1)),  # Hz
        "overlap": np.cumsum(np.sqrt(spectra * power), axis=1),  # with an inspiral, up to each frequency
    }
    return {name: np.array(column, np.float32) for name, column in columns.items()}


def glitch_features(snr: NDArray, times: NDArray, traits: Columns, glitches: Columns, model: Features) -> Columns:
    """The table's five columns on glitches, for triggers at `times`. The glitches come loudest first.

    A glitch of SNR g can leak at most g × overlap of SNR into a trigger; `leakage` is the sum of that. A merger is
    fitted by shapes too, so one of them may be the trigger itself. That is taken to be the one that the trigger beats
    by most, once the `louder_leakage` of the glitches before it is taken off. `burst_snr` is the joint SNR of that
    shape and the quieter ones that overlap the template.
    """
    leakage, louder_leakage, glitch_snr, burst_energy = np.zeros((4, len(snr)), np.float32)
    is_narrow, best_lead = np.zeros(len(snr), np.uint8), np.full(len(snr), -np.inf, np.float32)
    for number, own_snr in enumerate(glitches.get("snr", ())):
        lead = np.maximum(snr - leakage, 0) ** 2 - own_snr**2
        is_best = lead > best_lead
        best_lead[is_best], louder_leakage[is_best] = lead[is_best], leakage[is_best]
        burst_energy[is_best] = 0
        glitch_snr[is_best], is_narrow[is_best] = own_snr, glitches["is_narrow"][number]

        ahead = times + traits["lead"] - glitches["time"][number]
        overlap = _largest_overlap(ahead, traits, glitches["width"][number], glitches["overlap"][number])
        burst_energy += own_snr**2 * (overlap > _PART_OF_BURST)
        leakage += model.leakage_safety * own_snr * (overlap + model.least_leakage * (np.abs(ahead) < _SAME_MOMENT))
    return {
        "leakage": leakage,
        "louder_leakage": louder_leakage,
        "glitch_snr": glitch_snr,
        "glitch_is_narrow": is_narrow,
        "burst_snr": np.sqrt(burst_energy),
    }


def _largest_overlap(ahead: NDArray, traits: Columns, width: float, overlaps: NDArray[np.float32]) -> NDArray:
    """Of a glitch with templates that merge `ahead` seconds after it. It is meant to err on the high side.

    It is the overlap of their amplitudes over the frequencies that the template may pass during the glitch. A slow
    chirp stays in phase with the glitch over only √(df/dt) hertz of those, by the stationary phase approximation.
    """
    margin = _TIME_MARGIN + 1 / (np.pi * width) + _TRACK_ERROR * np.abs(ahead) + _MERGER_DURATION * traits["mass"]
    high = frequency_before(ahead - margin, traits)
    low = np.minimum(_BELOW_TRACK * frequency_before(ahead + margin, traits), _MERGER_BAND * traits["f_end"])
    low = np.where(ahead + margin > 0, low, high)
    amplitudes = (overlaps[high.astype(np.intp)] - overlaps[low.astype(np.intp)]) / np.sqrt(traits["energy"])

    time_left = np.maximum(ahead - _SLOW_CHIRP, 1e-9)
    chirp_rate = 3 / 8 * frequency_before(time_left, traits) / time_left
    in_phase = np.sqrt(chirp_rate) / np.clip(high - low, 1e-3, _GLITCH_BAND * width)
    return np.minimum(amplitudes, 1) * np.minimum(in_phase, 1)
