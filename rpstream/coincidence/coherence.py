"""What one more detector's SNR, however low, says of a signal that the others have triggered on.

The triggers narrow down the source, which predicts a time t and a complex SNR a in that detector. Its own series z then
gives the Bayes factor  B = mean over sources of exp(Re(z(t) a*) - |a|² / 2),  which averages 1 in Gaussian noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from rpstream.coincidence.consistency import Band, isotropic_sources
from rpstream.coincidence.follow_up import FollowUpSeries
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import to_ns
from rpstream.ranking.triggers import Trigger

_SOURCES, _DRAWS = 60_000, 400
_LOUDEST = 12.0  # A louder signal is treated as this loud, or none of the sources would fit it.
_UNMODELLED = 0.05  # The share of signals of which the detector may see nothing, whatever was predicted.
_STEP, _CLEAR = RATE // 32, RATE  # Samples between the off-source trials, and from the signal to the first.
_FEWEST_TRIALS = 32


@dataclass(frozen=True)
class Evidence:
    log_factor: float
    in_noise: NDArray[np.float64]  # the same at earlier times, newest first

    @property
    def p_value(self) -> float:
        return (1 + int(np.sum(self.in_noise >= self.log_factor))) / (1 + len(self.in_noise))

    def __add__(self, other: "Evidence") -> "Evidence":
        count = min(len(self.in_noise), len(other.in_noise))
        return Evidence(self.log_factor + other.log_factor, self.in_noise[:count] + other.in_noise[:count])


def evidence(
    triggers: Mapping[str, Trigger], band: Band, ifo: str, series: FollowUpSeries, highest: float
) -> Evidence | None:
    """SNRs count up to `highest`, as they have passed no signal test. None if the detector has too few data."""
    if not series.has_data.any():
        return None
    variance = max(1, float(np.median(np.abs(series.values[series.has_data][::16]) ** 2) / np.log(4)))
    origin_ns = next(iter(triggers.values()))["time_ns"]
    seconds, predicted = _predictions(triggers, band, ifo, origin_ns)
    predicted *= np.sqrt(series.sigmasq / variance)
    position = (seconds + (origin_ns - to_ns(series.start)) / 1e9) * RATE
    samples = np.rint(position).astype(np.intp)
    predicted *= np.exp(2j * np.pi * band.centre * (samples - position) / RATE)
    middle = int(np.median(samples))
    shifts = np.append(0, np.arange(_CLEAR, samples.min(), _STEP))
    shifts = shifts[series.has_data[middle - shifts]]
    if len(shifts) <= _FEWEST_TRIALS or shifts[0]:
        return None
    values = series.values / np.float32(np.sqrt(variance))
    values *= np.minimum(1, highest / np.maximum(np.abs(values), 1))
    logs = (values[samples - shifts[:, None]] * predicted.conj().astype(np.complex64)).real - np.abs(predicted) ** 2 / 2
    factors = np.logaddexp(np.log(_UNMODELLED), logsumexp(logs, axis=1) + np.log((1 - _UNMODELLED) / logs.shape[1]))
    return Evidence(float(factors[0]), factors[1:])


def _predictions(triggers: Mapping[str, Trigger], band: Band, ifo: str, origin_ns: int) -> tuple[NDArray, NDArray]:
    """Draws of the arrival in `ifo`, in seconds from the origin, and of its complex SNR for a sigma of 1."""
    snrs, phases, sigmasq, times_ns = (
        np.array([[one[name]] for one in triggers.values()]) for name in ("snr", "coa_phase", "sigmasq", "time_ns")
    )
    snrs = snrs * min(1, _LOUDEST / np.linalg.norm(snrs))
    delays, responses = (np.array([isotropic_sources(name)[part][:_SOURCES] for name in triggers]) for part in (0, 1))
    responses = responses * np.sqrt(sigmasq)
    sharpness = (2 * np.pi * band.width * snrs) ** 2
    implied = (times_ns - origin_ns) / 1e9 - delays
    centre = np.sum(sharpness * implied, axis=0) / sharpness.sum()
    # Away from its peak, an SNR series turns at the template's mean frequency.
    observed = snrs * np.exp(1j * (phases + 2 * np.pi * band.centre * (centre - implied)))
    power = np.sum(np.abs(responses) ** 2, axis=0)
    amplitude = np.sum(observed * responses.conj(), axis=0) / power
    misfit = np.sum(np.abs(observed - amplitude * responses) ** 2 + sharpness * (centre - implied) ** 2, axis=0)
    weights = np.exp((misfit.min() - misfit) / 2) * power**1.5  # Sources are uniform in volume.
    rng = np.random.default_rng(0)
    drawn = rng.choice(_SOURCES, _DRAWS, p=weights / weights.sum())
    late, real, imaginary = rng.standard_normal((3, _DRAWS))
    late /= np.sqrt(sharpness.sum())
    amplitude = (amplitude[drawn] + (real + 1j * imaginary) / np.sqrt(power[drawn])) * np.exp(
        2j * np.pi * band.centre * late
    )
    delay, response = (part[drawn] for part in isotropic_sources(ifo))
    return centre[drawn] + np.clip(late, -0.02, 0.02) + delay, amplitude * response
