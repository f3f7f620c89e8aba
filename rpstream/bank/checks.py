"""Refuse a bank with a template that cannot be searched for, before the work begins."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import EXTRA_COLUMNS, IN_PLANE_SPINS, ORIENTATION, Bank
from rpstream.bank.waveforms import LONGEST_TEMPLATE, final_frequencies, lengths, waveforms
from rpstream.errors import InputError

log = logging.getLogger(__name__)

_REFUSED = {
    "PreTaylorF2": "it ends before the merger; use --approximant TaylorF2 with --early-warning",
    "multiband": "it only wraps another waveform; give that one as --approximant",
    "ExternalPython": "it needs code of your own",
    "TaylorF2NL": "its parameters f0, amplitude and n are not read",
    "IMRPhenomA": "its merger is not at time zero; use --approximant IMRPhenomD",
    "SpinTaylorT4Fourier": "LAL can hang or crash on it; use --approximant TaylorF2",
    "SpinTaylorT5Fourier": "LAL can hang or crash on it; use --approximant TaylorF2",
}
_PRECESSING_MARKS = "PhenomP", "PhenomXP", "XO4a", "NRSur", "SpinTaylorT", "SEOBNRv4P", "SEOBNRv5P"


def require_waveforms(bank: Bank, origin: str) -> None:
    """The bank is resolved. Each approximant is tried as it is, and with each extra column that it is given."""
    checks = {
        "ends below its starting frequency; lower --f-low": final_frequencies(bank) < 1.1 * bank.f_lower,
        f"lasts over {LONGEST_TEMPLATE:g} s; raise --f-low": lengths(bank) > LONGEST_TEMPLATE,
    }
    for cause, failed in checks.items():
        for row in np.flatnonzero(failed)[:1]:
            masses = f"{bank.mass1[row]:g} + {bank.mass2[row]:g}"
            raise InputError(f"{origin}: row {row}: the {masses} template from {bank.f_lower[row]:g} Hz {cause}")
    for name, first in zip(*np.unique(bank.approximant, return_index=True), strict=True):
        if cause := _REFUSED.get(name.removesuffix("_INTERP"), ""):
            raise InputError(f"{origin}: row {first}: approximant {str(name)!r}: {cause}")
        if not any(mark in name for mark in _PRECESSING_MARKS):
            for row in np.flatnonzero(bank.precesses & (bank.approximant == name))[:1]:
                spin = next(one for one in IN_PLANE_SPINS if bank.column(one)[row])
                raise InputError(f"{origin}: row {row}: {spin} must be 0 for {name}; IMRPhenomXP is one that precesses")
        _sample(bank[first], f"{origin}: row {first}")
        for column, values in bank.extras.items():
            # An angle's largest value may be a whole turn, which changes nothing.
            departures = np.abs(np.sin(values) if column in ORIENTATION else values - EXTRA_COLUMNS[column])
            departures *= bank.approximant == name
            if departures[row := departures.argmax()]:
                _require_column(bank[row], column, f"{origin}: row {row}")


def _require_column(template: Bank, column: str, where: str) -> None:
    name = str(template.approximant[0])
    if column == "eccentricity" and name == "EccentricFD":
        raise InputError(f"{where}: eccentricity: it gives {name} several harmonics; use --approximant TaylorF2Ecc")
    given = _sample(template, where)
    if column == "f_final" or (column == "f_ref" and template.extras[column] == template.f_lower):
        return
    others = replace(template, extras={key: one for key, one in template.extras.items() if key != column})
    try:
        is_idle = np.allclose(given, _sample(others, where), rtol=1e-4, atol=0)
    except InputError:  # The waveform needs the column.
        return
    if is_idle:
        log.warning("%s: the column %s does not change %s, here or in PyCBC", where, column, name)


def _sample(template: Bank, where: str) -> NDArray[np.complex128]:
    top = min(float(final_frequencies(replace(template, extras={}))[0]), 960)
    try:
        return next(waveforms(template))(np.geomspace(template.f_lower[0], top, 6)[1:-1])
    except InputError as error:
        raise InputError(f"{where}: approximant {str(template.approximant[0])!r}: {error}") from None
