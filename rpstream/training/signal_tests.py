"""Choose the signal tests' numbers so that the most injections outrank the noise."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from rpstream.model import SignalTests
from rpstream.training.examples import Examples

RATES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
"""Hz in one detector. A marginal signal of two detectors is about as common as the first in each."""

_TRIED = {
    "variance_weight": (0, 0.35, 0.7, 1, 1.3),
    "chisq_weight": (0, 0.3, 0.6, 1),
    "chisq_limit": (1, 1.5, 2.5),
    "broad_glitch_cost": (24, 30, 36, 44),
    "narrow_glitch_cost": (30, 38, 46),
    "shape_margin": (0.05, 0.1, 0.15),
    "near_limit": (40, 48, 56),
}
_SWEEPS = 2
_LEAST_GAIN, _LEAST_ERRORS = 0.005, 2  # A change must gain this share, and this many of the gain's own errors.
_SOFTNESS = 0.1  # in rank, so that no one injection decides
_FEWEST_EVENTS = 3  # A threshold is set by at least so many noise events.
_RESAMPLINGS = 100


def fitted_tests(examples: Examples, start: SignalTests) -> SignalTests:
    """One number at a time. What the data do not clearly speak against stays as it was."""
    best = start
    for _ in range(_SWEEPS):
        before = best
        for name, values in _TRIED.items():
            for tried in (best.model_copy(update={name: float(value)}) for value in values):
                gain, error = gain_in_found(examples, tried, best)
                best = tried if gain > max(_LEAST_GAIN, _LEAST_ERRORS * error) else best
        if best == before:
            break
    return best


def gain_in_found(examples: Examples, tests: SignalTests, other: SignalTests) -> tuple[float, float]:
    """The share by which `tests` find more injections than `other`, over the RATES, and its standard error.

    The error is from resampling both the injections and the noise events that set the thresholds.
    """
    if tests == other:
        return 0.0, 0.0
    rng = np.random.default_rng(0)
    counts = np.maximum(np.array(RATES) * examples.seconds, _FEWEST_EVENTS)
    events = [examples.noise_events(one) for one in (tests, other)]
    # Events of the same second are the same event, and are resampled together.
    seconds = [one["time_ns"] // 10**9 * len(examples.searched) + one["detector"] for one in events]
    loudest = [np.argsort(-one["ranking_snr"])[: round(2 * counts.max()) + 30] for one in events]
    names, places = np.unique(
        np.concatenate([own[rows] for own, rows in zip(seconds, loudest, strict=True)]), False, True
    )
    event_weights, injection_weights = (
        np.vstack([np.ones(size), rng.poisson(1, (_RESAMPLINGS, size))])
        for size in (len(names), len(examples.injection_times_ns))
    )
    found = []
    for one, own, rows, numbers in zip(
        (tests, other), events, loudest, np.split(places, [len(loudest[0])]), strict=True
    ):
        thresholds = _thresholds(own["ranking_snr"][rows], event_weights[:, numbers], counts)
        passing = expit((examples.injection_ranks(one) - thresholds[:, :, None]) / _SOFTNESS).mean(axis=1)
        found.append(np.sum(passing * injection_weights, axis=1))
    gains = found[0] / np.maximum(found[1], 1e-9) - 1
    return float(gains[0]), float(gains[1:].std())


def _thresholds(falling_ranks: NDArray, weights: NDArray, counts: NDArray) -> NDArray:
    """(resampling, count): the rank that so many events reach."""
    places = np.sum(np.cumsum(weights, axis=1)[:, None, :] < counts[:, None], axis=2)
    return np.append(falling_ranks, 0)[places]
