"""What one more detector's SNR series, however low, says of a signal that others have triggered on.

The triggers narrow down the source, which predicts a time t and a complex SNR a in that detector. Its own series z then
gives the Bayes factor

    B = mean over sources of exp(Re(z(t) a*) - |a|² / 2),

which averages 1 in Gaussian noise (compare Zackay et al. 2021, Phys. Rev. D 104, 063034, on detectors of unlike
sensitivity). The same is computed for the series at earlier times, which are the follow-up's time slides.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from rpstream.coincidence.consistency import Band, isotropic_sources
from rpstream.coincidence.statistic import Statistic
from rpstream.factors.snr_series import Series, snr_series
from rpstream.model import Coincidence
from rpstream.noise.conditioning import RATE
from rpstream.noise.spans import from_ns, to_ns
from rpstream.noise.whitened_strain import WhitenedRecord
from rpstream.ranking.triggers import Trigger
from rpstream.times import NS_PER_SECOND

OFF_SOURCE = 32
"""Seconds before a trigger that show what the other detector's noise does."""

STEP_NS = NS_PER_SECOND // 8
SLIDES = range(-8 * (OFF_SOURCE - 2), -7)
"""In steps. The nearest is a second before the trigger, and so clear of its signal."""

_STEP = STEP_NS * RATE // NS_PER_SECOND  # samples
_REACH = RATE // 8  # Samples around a trigger, within which another detector sees its signal.
_SOURCES, _DRAWS = 60_000, 768
_LATEST = 0.02  # Seconds, the largest error of a trigger's time.
_VARIANCE_STEP = 16  # samples between those that the series' variance is measured from


@dataclass(frozen=True)
class Evidence:
    log_bayes: float
    sigmasq: float
    in_slides: NDArray[np.float32]  # (SLIDES,) ln B, or NaN where the detector has no data


def evidence(
    statistic: Statistic, triggers: Mapping[str, Trigger], ifo: str, record: WhitenedRecord, highest: float
) -> Evidence | None:
    """`triggers` share one template. SNRs count up to `highest`. None if the detector has no strain for that time."""
    first = next(iter(triggers.values()))
    centre, offsets = from_ns(first["time_ns"]), np.append(0, SLIDES) * _STEP
    start = centre + int(offsets.min()) - _REACH
    series = snr_series(statistic.factors, first["template_id"], record, start, centre + _REACH)
    if not series or not series.has_data[centre - start]:
        return None
    variances = _variance(series) * _sudden_rises(record, centre + offsets, statistic.model.features.usual_broadband)
    log_bayes = log_bayes_factors(statistic, triggers, ifo, series, offsets, variances, highest)
    log_bayes[~series.has_data[centre - start + offsets]] = np.nan
    return Evidence(float(log_bayes[0]), series.sigmasq, log_bayes[1:].astype(np.float32))


def log_bayes_factors(
    statistic: Statistic,
    triggers: Mapping[str, Trigger],
    ifo: str,
    series: Series,
    offsets: NDArray[np.int64],
    variances: NDArray[np.float32],
    highest: float,
) -> NDArray[np.float64]:
    """ln B with the series moved by each of the `offsets`, in samples, where its quadratures have these `variances`.

    A series that is louder than `highest` is taken to have more variance. So ln B stays under highest² / 2, and the
    loud series of a glitch cannot bear out a weak trigger.
    """
    first, model = next(iter(triggers.values())), statistic.model.coincidence
    band = statistic.band(first["template_id"])
    seconds, predicted = _predictions(triggers, band, ifo, model)
    position = (seconds + (first["time_ns"] - to_ns(series.start)) / NS_PER_SECOND) * RATE
    samples = np.rint(position).astype(np.intp)
    # Away from its peak, an SNR series turns at the template's mean frequency.
    predicted = predicted * np.exp(2j * np.pi * band.centre * (samples - position) / RATE)
    predicted = (predicted * np.sqrt(series.sigmasq)).astype(np.complex64)

    # Few distinct samples are predicted, so the sum over the draws is a product with a sparse choice among them.
    distinct, choices = np.unique(samples, return_inverse=True)
    values = series.values[distinct + offsets[:, None]]
    variances = np.maximum(variances, (np.abs(values).max(axis=1) / np.float32(highest)) ** 2)
    terms = np.zeros((len(distinct), 2, _DRAWS), np.float32)
    terms[choices, 0, np.arange(_DRAWS)], terms[choices, 1, np.arange(_DRAWS)] = predicted.real, predicted.imag
    logs = (values.view(np.float32) @ terms.reshape(-1, _DRAWS) - np.abs(predicted) ** 2 / 2) / variances[:, None]
    top = logs.max(axis=1)
    log_mean = top + np.log(np.exp(logs - top[:, None], out=logs).mean(axis=1))
    return np.logaddexp(np.log(model.unmodelled_series), np.log1p(-model.unmodelled_series) + log_mean)


def _variance(series: Series) -> float:
    """Of each quadrature, from the median of |z|², and at least 1."""
    powers = np.abs(series.values[::_VARIANCE_STEP][series.has_data[::_VARIANCE_STEP]]) ** 2
    return max(1.0, float(np.median(powers) / np.log(4))) if len(powers) else 1.0


def _sudden_rises(record: WhitenedRecord, times: NDArray[np.int64], usual: float) -> NDArray[np.float32]:
    """The factor by which the noise's power is raised at each of these samples, which are whole steps apart.

    As for a trigger, it is the lesser of the whitened strain's levels just before and just after, so a merger does not
    raise it. Up to `usual` times the median level is scatter. Noise that fades in is not raised until it is as loud as
    the filter expects.
    """
    first = int(times.min()) - _STEP
    levels = np.mean(record.samples(first, int(times.max()) + _STEP).reshape(-1, _STEP) ** 2, axis=1)
    if not levels.any() or not record.whitening:
        return np.ones(len(times), np.float32)
    after = (times - first) // _STEP
    typical = max(float(np.median(levels[levels > 0])), record.whitening.conditioning.f_high / (RATE / 2))
    return np.maximum(np.minimum(levels[after - 1], levels[after]) / (usual * typical), 1)


def _predictions(triggers: Mapping[str, Trigger], band: Band, ifo: str, model: Coincidence) -> tuple[NDArray, NDArray]:
    """(_DRAWS,) arrivals in `ifo`, in seconds from the first trigger, and complex SNRs there for a sigma of 1."""
    snrs, phases, sigmasq, times_ns = (  # (detector, 1)
        np.array([[one[name]] for one in triggers.values()]) for name in ("snr", "coa_phase", "sigmasq", "time_ns")
    )
    snrs = snrs * min(1, model.loudest_predicted / np.linalg.norm(snrs))
    timing_weights = (2 * np.pi * band.width * snrs) ** 2  # the inverse variance of each arrival time

    def fit(sources: NDArray | slice) -> tuple[NDArray, ...]:
        """Each source's best time at the Earth's centre and amplitude, the latter's inverse variance, and the χ²."""
        delays, responses = (np.array([isotropic_sources(name)[part][sources] for name in triggers]) for part in (0, 1))
        responses = responses * np.sqrt(sigmasq)
        central_times = (times_ns - times_ns[0]) / NS_PER_SECOND - delays
        time = np.sum(timing_weights * central_times, axis=0) / timing_weights.sum()
        observed = snrs * np.exp(1j * (phases + 2 * np.pi * band.centre * (time - central_times)))
        power = np.sum(np.abs(responses) ** 2, axis=0)
        amplitude = np.sum(observed * responses.conj(), axis=0) / power
        residuals = np.abs(observed - amplitude * responses) ** 2 + timing_weights * (time - central_times) ** 2
        return time, amplitude, power, residuals.sum(axis=0)

    if len(triggers) == 1:  # Any source fits one trigger.
        drawn = _drawn_by_volume(*triggers)
    else:
        _, _, power, chisq = fit(slice(_SOURCES))
        drawn = _resampled(np.exp((chisq.min() - chisq) / 2) * power**1.5)  # Sources are uniform in volume.
    time, amplitude, power, _ = fit(drawn)

    time_error, real, imaginary = _errors()
    time_error = np.clip(time_error / np.sqrt(timing_weights.sum()), -_LATEST, _LATEST)
    amplitude = (amplitude + (real + 1j * imaginary) / np.sqrt(power)) * np.exp(2j * np.pi * band.centre * time_error)
    delay, response = (part[drawn] for part in isotropic_sources(ifo))
    return time + time_error + delay, amplitude * response


@lru_cache
def _drawn_by_volume(ifo: str) -> NDArray[np.intp]:
    return _resampled(np.abs(isotropic_sources(ifo)[1][:_SOURCES]) ** 3)


def _resampled(weights: NDArray[np.float64]) -> NDArray[np.intp]:
    return np.searchsorted(np.cumsum(weights), (np.arange(_DRAWS) + 0.5) / _DRAWS * weights.sum())


@lru_cache
def _errors() -> NDArray[np.float64]:
    return np.random.default_rng(0).standard_normal((3, _DRAWS))
