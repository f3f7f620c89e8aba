"""Files that name no detector are all taken for the one in `--channel`. Check that they can be."""

from itertools import pairwise

import numpy as np

from rpstream.errors import InputError
from rpstream.io.strain.archive import StrainArchive
from rpstream.io.strain.recording import Recording

_COMPARED = 4096  # samples


def require_one_detector(recordings: list[Recording]) -> None:
    """Two files that differ about the same time are likely to be of two detectors."""
    for one, later in pairwise(sorted(recordings, key=lambda one: (one.sample_rate, one.start))):
        if one.sample_rate == later.sample_rate and later.start < one.stop:
            span = later.start, later.start + _COMPARED
            ours, theirs = StrainArchive([one]).read(*span), StrainArchive([later]).read(*span)
            both = np.isfinite(ours) & np.isfinite(theirs)
            if not np.allclose(ours[both], theirs[both], rtol=1e-3, atol=0):  # Text may have few digits.
                raise InputError(
                    f"{later.path}: it names no detector, and differs from {one.path} at the same time, "
                    f"so both cannot be {one.ifo}; give one detector's files, or put the detector in their names"
                )
