"""Noise spectra in LIGO_LW XML: one `REAL8FrequencySeries` a detector."""

from pathlib import Path

import numpy as np
from igwn_ligolw import ligolw
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.ligolw import load_document

_SERIES_NAMES = ("REAL8FrequencySeries", "REAL4FrequencySeries")


def read_xml_spectrum(
    path: Path, ifo: str | None, or_only: bool
) -> tuple[str, NDArray[np.float64], NDArray[np.float64]]:
    """Return the detector, its frequencies and its PSD. `ifo` may be None if the file has only one."""
    spectra = {
        str(_parameter(element, "instrument", "unnamed")).strip().upper(): element
        for element in load_document(path).getElementsByTagName("LIGO_LW")
        if element.hasAttribute("Name") and element.Name in _SERIES_NAMES
    }
    if not spectra:
        raise InputError(f"{path}: not a noise spectrum: the document has no REAL8FrequencySeries")
    present = ", ".join(sorted(spectra))
    if ifo is None and len(spectra) > 1:
        raise InputError(f"{path}: it holds PSDs of {present}; choose one, as in {path}:{min(spectra)}")
    serves_any = present == "UNNAMED" or (or_only and len(spectra) == 1)
    chosen = next(iter(spectra)) if ifo is None or serves_any else ifo.upper()
    if chosen not in spectra:
        raise InputError(f"{path}: no PSD of {chosen} (it has: {present})")
    try:
        (array,) = spectra[chosen].getElementsByTagName("Array")
        _, values = array.array
        # The stored frequencies are rounded, and by some writers left without f0.
        spacing = float(array.getElementsByTagName("Dim")[0].Scale)
        frequencies = float(_parameter(spectra[chosen], "f0", 0.0)) + spacing * np.arange(len(values))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: the PSD of {chosen} is not an array of frequencies and values") from error
    return chosen, frequencies, values.astype(float)


def _parameter(element: ligolw.Element, name: str, default: str | float) -> str | float:
    found = (param.value for param in element.getElementsByTagName("Param") if param.Name == name)
    return next(found, default)
