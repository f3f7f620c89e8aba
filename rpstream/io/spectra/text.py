"""Noise spectra as two columns of text: frequency, then ASD or PSD."""

import logging
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.table import Line, Table, parse_number, split_cells, table_lines
from rpstream.io.text import read_text

# Detectors have ASDs near 1e-23 and so PSDs near 1e-46. Both bounds are many decades from either.
LARGEST_PSD = 1e-32
LARGEST_ASD = 1e-16

MAX_SPECTRUM_LINES, MAX_SPECTRUM_CHARACTERS = 2**22, 2**28
"""Twice what 8192 Hz take in steps of 1/256 Hz."""

_MOST_TITLE_LINES = 10_000

log = logging.getLogger(__name__)


def read_text_spectrum(path: Path) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the frequencies and the PSD, in the order of the file."""
    lines = table_lines(path, read_text(path, MAX_SPECTRUM_CHARACTERS), MAX_SPECTRUM_LINES)
    first = next((index for index, line in enumerate(lines[:_MOST_TITLE_LINES]) if _is_data(line)), None)
    if first is None:
        raise InputError(f"{path}: not a noise spectrum: no line holds a frequency and a value")
    table = Table.parse(path, ("frequency", "ASD or PSD"), lines[first:])
    frequencies, values = table.numbers(0), table.numbers(1)
    usable = values[np.isfinite(values) & (values > 0)]
    typical = np.median(usable) if usable.size else 0.0
    if typical > LARGEST_ASD:
        raise InputError(
            f"{path}: the second column is near {typical:.1e}, which is neither a strain ASD "
            "(about 1e-23) nor a PSD (about 1e-46); the columns are frequency, then the unscaled spectrum"
        )
    is_asd = typical > LARGEST_PSD
    log.info("%s: values near %.1e, so reading them as %s", path, typical, "an ASD" if is_asd else "a PSD")
    # Keeping the sign leaves a negative amplitude to be refused.
    with np.errstate(over="ignore"):
        return frequencies, values * np.abs(values) if is_asd else values


def _is_data(line: Line) -> bool:
    """A row with one bad cell still counts, so that it is reported and not passed over as a title."""
    numbers = [parse_number(cell) for cell in split_cells(line.text)]
    has_spectrum = any(number and abs(number) < LARGEST_ASD for number in numbers)
    return not line.is_comment and (has_spectrum or (len(numbers) > 1 and None not in numbers))
