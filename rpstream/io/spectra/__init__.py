"""Read a noise spectrum from a file, or take it from a named design curve."""

import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.kinds import Kind, kind_of
from rpstream.io.spectra.text import read_text_spectrum
from rpstream.noise.curves import design_curve
from rpstream.noise.psd import Psd

_FILE_AND_DETECTOR = re.compile(r"(.+):([A-Za-z]\d)")


def read_psd(name_or_path: str, ifo: str | None = None, *, or_only: bool = False) -> Psd:
    """Read a design curve's name, a text or LIGO_LW XML file, or `FILE:H1`.

    `ifo` chooses among the detectors of an XML file, unless `FILE:H1` already does.
    With `or_only`, a file of one detector serves for any.
    """
    name = os.fspath(name_or_path)
    if not os.path.isfile(name):  # noqa: PTH113 (`Path.is_file` raises for some names)
        if match := _FILE_AND_DETECTOR.fullmatch(name):
            name, ifo = match.groups()
            or_only = False
        if re.fullmatch(r"[\w+ -]*", name) and not os.path.isfile(name):  # noqa: PTH113
            return design_curve(name)
    path = Path(name)
    kind = kind_of(path)
    if kind is Kind.TEXT:
        return _checked_psd(name, *read_text_spectrum(path))
    if kind is Kind.XML:
        from rpstream.io.spectra.xml import read_xml_spectrum  # Slow to import.

        ifo, frequencies, values = read_xml_spectrum(path, ifo, or_only)
        return _checked_psd(f"{name}:{ifo}", frequencies, values)
    raise InputError(f"{path}: it is {kind}, but a noise spectrum is two-column text or LIGO_LW XML")


def _checked_psd(origin: str, frequencies: NDArray[np.float64], values: NDArray[np.float64]) -> Psd:
    """Drop the zeros and infinities that mark the ends of the band, and refuse any within it."""
    if not np.isfinite(frequencies).all():
        raise InputError(f"{origin}: a frequency is {frequencies[~np.isfinite(frequencies)][0]}")
    if frequencies.size and frequencies[0] > frequencies[-1]:
        frequencies, values = frequencies[::-1], values[::-1]
    steps = np.diff(frequencies, prepend=-np.inf)
    if (steps < 0).any():
        raise InputError(f"{origin}: the frequencies are out of order at {frequencies[steps < 0][0]:g} Hz")
    # A frequency repeats where a fine grid was printed with few digits.
    kept = (steps > 0) & (frequencies > 0)
    frequencies, values = frequencies[kept], values[kept]
    if (values < 0).any():
        raise InputError(f"{origin}: the spectrum is negative at {frequencies[values < 0][0]:g} Hz")
    usable = np.flatnonzero(np.isfinite(values) & (values > 0))
    if len(usable) < 2:
        raise InputError(f"{origin}: the spectrum has fewer than two positive, finite values")
    holes = usable[:-1][np.diff(usable) > 1] + 1
    if holes.size:
        raise InputError(
            f"{origin}: the spectrum is {values[holes[0]]:g} at {frequencies[holes[0]]:g} Hz; "
            "within its band it must be positive and finite"
        )
    return Psd(frequencies[usable], values[usable], origin)
