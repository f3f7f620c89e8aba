"""The sensitive volume-time, by Monte Carlo integration over injections (Tiwari 2018, arXiv:1712.00482)."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from rpstream.injections.cosmology import euclidean_radius
from rpstream.injections.weights import Weights
from rpstream.messages import VolumeTime
from rpstream.times import SECONDS_PER_YEAR

_EDGE_SHARE = 0.1  # of the injections
_EDGE_EFFICIENCY = 0.25  # of the efficiency of all


def volume_time(
    weights: Weights, fars: NDArray[np.float64], thresholds: Sequence[float | None], seconds: float
) -> list[VolumeTime]:
    """A row for all masses and for each octave of chirp mass, at each threshold.

    `fars` is the false-alarm rate in Hz at which each injection was found: infinite if it was missed, and NaN if what
    found it has no rate. A threshold of None counts all that were found. For the N injections of a bin, with weights w,

        VT = T mean(w found),    error = T std(w found) / √N.
    """
    rows: list[VolumeTime] = []
    years = seconds / SECONDS_PER_YEAR
    for masses, members in _mass_bins(weights.chirp_mass):
        for threshold in thresholds:
            found = is_found(fars[members], threshold)
            volumes = weights.dilated[members] * found
            spread = volumes.std(ddof=1) if len(volumes) > 1 else volumes[0]
            rows.append(
                {
                    "chirp_mass": masses,
                    "far": threshold,
                    "found": int(found.sum()),
                    "total": len(found),
                    "volume_time": float(years * volumes.mean()),
                    "volume_time_error": float(years * spread / np.sqrt(len(found))),
                    "sensitive_distance": euclidean_radius(float(np.mean(weights.euclidean[members] * found))),
                }
            )
    return rows


def is_found(fars: NDArray[np.float64], threshold: float | None) -> NDArray[np.bool_]:
    return ~np.isposinf(fars) if threshold is None else fars <= threshold


def is_cut_short(weights: Weights, found: NDArray[np.bool_]) -> bool:
    """Whether even the farthest injections are often found, so that some of the volume lies beyond the draw."""
    is_far = weights.depth >= np.quantile(weights.depth, 1 - _EDGE_SHARE)
    efficiency, at_edge = (np.average(found[rows], weights=weights.dilated[rows]) for rows in (slice(None), is_far))
    return bool(at_edge > _EDGE_EFFICIENCY * efficiency and (found[is_far].sum() > 1 or found[is_far].all()))


def _mass_bins(chirp_masses: NDArray[np.float64]) -> Iterator[tuple[list[float] | None, NDArray[np.bool_]]]:
    yield None, np.ones(len(chirp_masses), bool)
    octaves = np.floor(np.log2(chirp_masses))
    for octave in np.unique(octaves).tolist():
        yield [2**octave, 2 ** (octave + 1)], octaves == octave
