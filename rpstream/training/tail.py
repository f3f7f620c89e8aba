"""Fit the tail of glitches in the noise, for each part of the bank."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.coincidence.noise_model import Regions
from rpstream.model import Noise
from rpstream.ranking.triggers import Columns, selected

_SLOPE_TRUST = 3.0  # The starting slope is worth so many glitches.
_MOST_SECONDS = 86_400.0  # A tail that is worth more would hide a new kind of glitch for too long.
_TRIGGERS_AN_EVENT = 2.0  # in Gaussian noise, at the SNRs of the tail


@dataclass(frozen=True)
class TailCheck:
    snr: float
    seen: int
    expected: float


def fitted_tail(start: Noise, regions: Regions, events: Columns, seconds: float) -> Noise:
    """The posterior means for exponential tails, with the starting ones as their conjugate priors.

    An event counts for the two nearest of `tail_chirp_masses`. What Gaussian noise would give is taken off.
    """
    loud = selected(events, events["clean_snr"] >= start.tail_from)
    shares = _shares(start, regions)
    own = shares[:, regions.numbers[loud["template_id"]]]
    seen, excess = own.sum(axis=1), own @ (loud["clean_snr"] - start.tail_from)
    glitches = np.maximum(seen - shares @ _gaussian_rates(regions, start.tail_from) * seconds, 0)

    widths, rates = shares @ _widths(regions), np.array(start.tail_rates)
    pseudo_counts = rates * widths * start.tail_seconds
    is_covered = widths > 0
    rates[is_covered] = ((glitches + pseudo_counts)[is_covered] / widths[is_covered]) / (seconds + start.tail_seconds)
    excess *= glitches / np.maximum(seen, 1e-9)
    slopes = (glitches + _SLOPE_TRUST) / (excess + _SLOPE_TRUST / np.array(start.tail_slopes))
    fitted = {"tail_rates": _rounded(rates), "tail_slopes": _rounded(slopes)}
    return start.model_copy(
        update=fitted | {"tail_seconds": float(round(min(start.tail_seconds + seconds, _MOST_SECONDS)))}
    )


def checked_tail(noise: Noise, regions: Regions, events: Columns, seconds: float) -> list[TailCheck]:
    """The noise events above a few clean SNRs, beside the model's number."""
    knots, checks = np.log(noise.tail_chirp_masses), []
    rates = np.exp(np.interp(regions.log_masses, knots, np.log(noise.tail_rates))) * _widths(regions)
    slopes = np.interp(regions.log_masses, knots, noise.tail_slopes)
    for excess in 0, 1, 3:
        snr = noise.tail_from + excess
        rate = rates @ np.exp(-slopes * excess) + _gaussian_rates(regions, snr).sum()
        checks.append(TailCheck(snr, int(np.sum(events["clean_snr"] >= snr)), float(rate * seconds)))
    return checks


def _shares(noise: Noise, regions: Regions) -> NDArray[np.float64]:
    """(knot, region): the weights of linear interpolation in ln(chirp mass)."""
    knots = np.log(noise.tail_chirp_masses)
    return np.array([np.interp(regions.log_masses, knots, one) for one in np.eye(len(knots))])


def _widths(regions: Regions) -> NDArray[np.float64]:
    """In ln(chirp mass), of the regions that have templates."""
    return np.where(np.bincount(regions.numbers, minlength=regions.count), regions.bank.model.noise.region_width, 0.0)


def _gaussian_rates(regions: Regions, snr: float) -> NDArray[np.float64]:
    return np.bincount(regions.numbers, regions.bank.gaussian_rates(snr), regions.count) / _TRIGGERS_AN_EVENT


def _rounded(values: NDArray) -> tuple[float, ...]:
    return tuple(float(f"{value:.3g}") for value in values)
