"""Injections by PyCBC's own code."""

from collections.abc import Callable, Mapping, Sequence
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
from scipy import fft

from rpstream.bank.waveforms import PYCBC_LOCK, quiet_lal
from rpstream.errors import InputError
from rpstream.sites import site
from rpstream.times import NS_PER_SECOND

_LEAST_ECCENTRICITY = 1e-5
_AFTER_MERGER = 2  # seconds
_SPECTRAL_MODELS = {f"IMRPhenom{name}" for name in ("D", "XAS", "XHM", "XP", "XPHM", "Pv2")}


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
    parameters = _named(parameters)
    row = SimpleNamespace(**parameters | {"tc": lal.LIGOTimeGPS(*divmod(time_ns, NS_PER_SECOND))})

    def make(made_rate: int) -> list[TimeSeries]:
        return [projector(ifo, row, *_polarizations(parameters, span[1] - span[0], made_rate))]

    (strain,), made_rate = _attempted(make, rate, row.approximant, origin)
    return strain.numpy(), float(strain.start_time - span[0]), made_rate


def spectra(
    parameters: Mapping[str, Any], seconds: int, step: float, rate: int, origin: str
) -> tuple[NDArray[np.complex128], NDArray[np.complex128], float]:
    """h₊ and h× from 0 Hz on, and their step in Hz. They may be too coarse to turn back into time series.

    A phenomenological model gives them directly at `step`, which is far quicker for a long signal.
    """
    parameters = _named(parameters)
    name = parameters["approximant"]
    if name in _SPECTRAL_MODELS:
        band = {"delta_f": step, "f_final": rate / 2}
        (plus, cross), _ = _attempted(lambda _: get_fd_waveform(**parameters | band), rate, name, origin)
        return plus.numpy(), cross.numpy(), step
    pair, made_rate = _attempted(lambda made_rate: _polarizations(parameters, seconds, made_rate), rate, name, origin)
    length = fft.next_fast_len(max(*map(len, pair), round(made_rate / step)), real=True)
    plus, cross = (fft.rfft(series.numpy(), length) / made_rate for series in pair)
    return plus, cross, made_rate / length


def _attempted(make: Callable[[int], Sequence[Any]], rate: int, name: str, origin: str) -> tuple[Sequence[Any], int]:
    """PyCBC's series, and the sample rate at which they could be made."""
    failure = None
    for made_rate in rate, 4 * max(rate, 4096):  # Some models refuse a rate that cannot hold their ringdown.
        try:
            with PYCBC_LOCK, quiet_lal(), iers.conf.set_temp("auto_download", False):
                made = make(made_rate)
            if all(np.isfinite(series.numpy()).all() for series in made):
                return made, made_rate
        except Exception as error:  # Plug-ins may raise anything.
            failure = " ".join(str(error).split())[:200]
    cause = failure or "it is not finite"
    raise InputError(f"{origin}: approximant: LAL cannot make {name} with these parameters: {cause}")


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
