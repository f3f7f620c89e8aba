"""Injections by PyCBC's own code."""

from collections.abc import Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import lal
import lalsimulation
import numpy as np
from astropy.utils import iers
from numpy.typing import NDArray
from pycbc.inject.inject import projector
from pycbc.types import TimeSeries
from pycbc.waveform import fd_approximants, get_fd_waveform, get_td_waveform, td_approximants

from rpstream.bank.waveforms import PYCBC_LOCK, quiet_lal
from rpstream.errors import InputError
from rpstream.sites import site
from rpstream.times import NS_PER_SECOND

_LEAST_ECCENTRICITY = 1e-5
_AFTER_MERGER = 2  # seconds


def require_model(parameters: Mapping[str, Any], origin: str) -> None:
    name = _named(parameters)["approximant"]
    if name not in td_approximants() + fd_approximants():
        raise InputError(f"{origin}: approximant: LAL has no waveform {name!r}")
    if name == "EccentricTD" and parameters.get("eccentricity", 0) < _LEAST_ECCENTRICITY:
        raise InputError(f"{origin}: eccentricity: EccentricTD never ends below {_LEAST_ECCENTRICITY:g}; use TaylorT4")


def projected(
    parameters: Mapping[str, Any], time_ns: int, span: tuple[int, int], ifo: str, rate: int, origin: str
) -> tuple[NDArray[np.float64], float, int]:
    """The samples in a detector, the seconds from the start of `span` to the first, and their rate."""
    site(ifo)
    parameters, failure = _named(parameters), None
    row = SimpleNamespace(**parameters | {"tc": lal.LIGOTimeGPS(*divmod(time_ns, NS_PER_SECOND))})
    for made_rate in rate, 4 * max(rate, 4096):  # Some models refuse a rate that cannot hold their ringdown.
        try:
            with PYCBC_LOCK, quiet_lal(), iers.conf.set_temp("auto_download", False):
                strain = projector(ifo, row, *_polarizations(parameters, span[1] - span[0], made_rate))
            if np.isfinite(strain.numpy()).all():
                return strain.numpy(), float(strain.start_time - span[0]), made_rate
        except Exception as error:  # Plug-ins may raise anything.
            failure = " ".join(str(error).split())[:200]
    cause = failure or "it is not finite"
    raise InputError(f"{origin}: approximant: LAL cannot make {row.approximant} with these parameters: {cause}")


def _named(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """A name such as TaylorT4threePN gives the phase order too."""
    named, name = dict(parameters), parameters["approximant"]
    if name not in td_approximants() + fd_approximants():
        with quiet_lal(), suppress(RuntimeError, TypeError, ValueError):
            model = lalsimulation.SimInspiralGetApproximantFromString(name)
            named["approximant"] = lalsimulation.SimInspiralGetStringFromApproximant(model)
            named["phase_order"] = lalsimulation.SimInspiralGetPNOrderFromString(name)
    return named


def _polarizations(parameters: dict[str, Any], seconds: int, rate: int) -> list[TimeSeries]:
    if parameters["approximant"] in td_approximants():
        return get_td_waveform(**parameters | {"delta_t": 1 / rate})
    # PyCBC cannot inject a model that has only a spectrum. It is faded in here, from a little below its band.
    frequencies, f_lower = np.fft.rfftfreq(seconds * rate, 1 / rate), parameters["f_lower"]
    fade = np.sin(np.pi / 2 * np.clip(20 * (frequencies / f_lower - 0.95), 0, 1)) ** 2
    shift, series = np.exp(2j * np.pi * frequencies * _AFTER_MERGER), []
    for spectrum in get_fd_waveform(**parameters | {"delta_f": 1 / seconds, "f_lower": 0.95 * f_lower}):
        spectrum.resize(len(frequencies))
        samples = np.fft.irfft(spectrum.numpy() * fade * shift) * rate
        series.append(TimeSeries(samples, 1 / rate, _AFTER_MERGER - seconds))
    return series
