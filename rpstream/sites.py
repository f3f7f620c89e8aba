"""Where the detectors are."""

import lal
import numpy as np

from rpstream.errors import InputError


def site(ifo: str) -> lal.Detector:
    if ifo not in lal.cached_detector_by_prefix:
        raise InputError(f"{ifo}: LAL does not know where this detector is; it knows H1, L1, V1, K1 and a few more")
    return lal.cached_detector_by_prefix[ifo]


def light_travel_time(first: str, second: str) -> float:
    """Seconds.

    >>> round(light_travel_time("H1", "L1"), 4)
    0.01
    """
    return float(np.linalg.norm(site(first).location - site(second).location) / lal.C_SI)
