"""Recognize archived samples that are not in units of strain."""

import logging

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from rpstream.errors import InputError
from rpstream.io.strain.archive import StrainArchive
from rpstream.io.strain.mixed_rates import MixedRateArchive
from rpstream.noise.timeline import LARGEST_STRAIN

log = logging.getLogger(__name__)

DYN_RANGE_FAC = 2.0**69

_SECONDS, _PROBES = 8, 5
_DETECTORS_ASD = 5e-26, 1e-21  # The range in which the best frequencies of any detector lie.


def restore_scale(archive: StrainArchive | MixedRateArchive) -> None:
    """Undo PyCBC's scaling, and refuse any other. A stretch of plain strain shows that there is none at its rate."""
    for part in archive.parts if isinstance(archive, MixedRateArchive) else [archive]:
        _restore_scale(part)


def _restore_scale(archive: StrainArchive) -> None:
    rate, probe = archive.sample_rate, None
    for start, stop in _places(archive):
        samples = archive.read(start, stop)
        if len(live := samples[np.isfinite(samples) & (samples != 0)]) and np.median(np.abs(live)) < LARGEST_STRAIN:
            return
        probe = live if len(live) >= max(rate, 0 if probe is None else len(probe)) else probe
    if probe is None or not np.ptp(probe):
        return
    (lowest, *levels), where = _levels(probe, rate), f"{archive.ifo} strain"
    # gwpy whitens to unit variance, and PyCBC to a unit spectrum.
    if any(white / 2 < min(levels) and max(lowest, *levels) < 2 * white for white in ((2 / rate) ** 0.5, 1)):
        raise InputError(f"{where}: it is already whitened; give the strain itself, as the templates need its spectrum")
    if not _DETECTORS_ASD[0] < min(levels) / DYN_RANGE_FAC < _DETECTORS_ASD[1]:
        size = np.median(np.abs(probe))
        raise InputError(
            f"{where}: its samples, of about {size:.2g}, are too large to be strain; is it scaled or whitened?"
        )
    log.warning("%s: it looks scaled, and is divided by PyCBC's DYN_RANGE_FAC; distances depend on that guess", where)
    archive.scale = 1 / DYN_RANGE_FAC


def _places(archive: StrainArchive) -> list[tuple[int, int]]:
    length, places = _SECONDS * archive.sample_rate, []
    for share in np.linspace(0, 1, _PROBES):
        start, stop = archive.segments[round(share * (len(archive.segments) - 1))]
        first = start + round(share * max(0, stop - start - length))
        places.append((first, min(stop, first + length)))
    return places


def _levels(samples: NDArray[np.float64], rate: int) -> NDArray[np.float64]:
    """The ASD where a detector is loud, and in three bands that even band-passed strain has."""
    with np.errstate(all="ignore"):
        hertz, psd = signal.welch(samples, rate, ("kaiser", 12), rate, average="median")
    return np.sqrt([np.median(psd[(hertz >= low) & (hertz < 1.5 * low)]) for low in (20, 70, 105, 140)])
