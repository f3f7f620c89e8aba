"""Design sensitivity curves, under the names that PyCBC and LALSimulation give them."""

import difflib

import numpy as np

from rpstream.errors import InputError
from rpstream.noise.psd import Psd

LOWEST_FREQUENCY = 5.0
HIGHEST_FREQUENCY = 4096.0

_ALWAYS_VALID_FREQUENCY = 10.0
_SPACING = 1 / 16
_PREFIX = "SimNoisePSD"
# Functions with the prefix that are not curves: they need further arguments.
_NOT_CURVES = {"", "FromFile", "MirrorTherm", "Quantum", "Seismic", "Shot", "SuspTherm"}


def curve_names() -> list[str]:
    import lalsimulation

    names = {name.removeprefix(_PREFIX) for name in dir(lalsimulation) if name.startswith(_PREFIX)}
    return sorted(name for name in names - _NOT_CURVES if not name.endswith("Ptr"))


def design_curve(name: str) -> Psd:
    """The named curve, in any letter case, from between 5 and 10 Hz to 4096 Hz.

    >>> print(f"{design_curve('aLIGOZeroDetHighPower').at(100.0):.1e}")
    1.5e-47
    """
    import lal
    import lalsimulation

    name = _exact_name(name)
    # LALSimulation zeroes the last bin, so there is one to spare.
    length = round(HIGHEST_FREQUENCY / _SPACING) + 2
    series = lal.CreateREAL8FrequencySeries(name, 0, 0.0, _SPACING, lal.DimensionlessUnit, length)
    if formula := getattr(lalsimulation, f"{_PREFIX}{name}Ptr", None):
        lalsimulation.SimNoisePSD(series, LOWEST_FREQUENCY, formula)
    else:
        getattr(lalsimulation, _PREFIX + name)(series, LOWEST_FREQUENCY)
    values = series.data.data[:-1]
    # Below the start of its table a curve is extrapolated, for some to absurdly little noise. Real noise
    # rises towards low frequencies, so the curve starts where it is highest.
    lowest, valid = round(LOWEST_FREQUENCY / _SPACING), round(_ALWAYS_VALID_FREQUENCY / _SPACING)
    first = lowest + int(np.argmax(values[lowest : valid + 1]))
    return Psd(_SPACING * np.arange(first, len(values)), values[first:].copy(), name)


def _exact_name(name: str) -> str:
    names = {known.lower(): known for known in curve_names()}
    wanted = name.lower().removeprefix(_PREFIX.lower())
    if wanted in names:
        return names[wanted]
    near = [known for known in names if wanted in known][:3] or difflib.get_close_matches(wanted, names)
    suggestions = " or ".join(names[known] for known in near) or "aLIGOZeroDetHighPower"
    raise InputError(f"PSD {name!r} is neither a file nor a design curve; try {suggestions}")
