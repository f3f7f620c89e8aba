"""File names of the form OBSERVATORY-DESCRIPTION-GPSSTART-DURATION.ext (LIGO-T050017)."""

import re
from pathlib import PurePath
from typing import NamedTuple

_NAME = re.compile(r"([A-Za-z][A-Za-z0-9]*)-([^-]+)-([0-9]+)-([0-9]+)(?:\.[A-Za-z][A-Za-z0-9]*)*")
_DETECTOR = re.compile(r"(?<![A-Z0-9])(H[12]|[GIKLV]1|E[0-3])(?![A-Z0-9])")
_USUAL_SITES = "GHIKLV"  # Any other, such as the Einstein Telescope's E, may have several detectors.


class FileName(NamedTuple):
    """`start` and `duration` are whole GPS seconds."""

    observatory: str
    description: str
    start: int
    duration: int


def parse_name(name: str | PurePath) -> FileName | None:
    """Any directory is ignored. A hidden file, such as one still being written, gives None.

    >>> parse_name("H-H1_llhoft-1457805590-1.gwf")
    FileName(observatory='H', description='H1_llhoft', start=1457805590, duration=1)
    """
    match = _NAME.fullmatch(PurePath(name).name)
    return FileName(match[1], match[2], int(match[3]), int(match[4])) if match else None


def detector_in(text: str) -> str | None:
    """The detector that a file name or a title mentions, if it mentions just one.

    >>> detector_in("GW190521_V1_data.hdf5"), detector_in("H-H1_LOSC_4_V1-1126259446-32.txt")
    ('V1', 'H1')
    """
    detectors = set(_DETECTOR.findall(text.upper()))
    # "V1" is also a version number, which the observatory's letter rules out.
    if (name := parse_name(text)) and len(name.observatory) == 1:
        site = name.observatory.upper()
        if site in _USUAL_SITES:
            detectors = {ifo for ifo in detectors if ifo[0] == site} or {f"{site}1"}
        else:
            detectors = {word for word in name.description.upper().split("_") if re.fullmatch(rf"{site}\d", word)}
    elif "LOSC" in text.upper() and len(detectors) > 1:
        detectors.discard("V1")
    return detectors.pop() if len(detectors) == 1 else None
