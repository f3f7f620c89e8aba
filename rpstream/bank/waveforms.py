"""Frequency-domain waveforms at any frequencies, with PyCBC's amplitude, time and phase conventions."""

import difflib
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import lal
import lalsimulation
import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import EXTRA_COLUMNS, IN_PLANE_SPINS, ORIENTATION, Bank
from rpstream.errors import InputError

Waveform = Callable[[NDArray[np.float64]], NDArray[np.complex128]]
"""h(f) of a source at 1 Mpc that merges at t = 0, at rising frequencies, with no cut at either end."""

LONGEST_TEMPLATE = 2048.0
"""Seconds. The lightest neutron-star binaries last this long from 10 Hz."""

FIRST_MODE_LENGTH = 2 ** (8 / 3)
"""Over the dominant mode's. Mode m = 4 reaches a frequency when the dominant one is at half of it."""

LONG_FROM, LONG_SECONDS = 30.0, 1.0
"""A template that lasts so many seconds from this frequency is long: it has next to nothing after its merger."""

PYCBC_LOCK = threading.Lock()
"""Held around PyCBC's waveforms. It plans FFTs as it goes, and two threads that do so at once corrupt the heap."""

_QUICK = "TaylorF2", "SPAtmplt", "IMRPhenomD", "IMRPhenomXAS"
_QUICK_GENERIC = "IMRPhenomXP", "IMRPhenomXHM", "IMRPhenomXPHM", "IMRPhenomP", "IMRPhenomPv2", "IMRPhenomHM"
_SAME_PHASE = {"SPAtmplt": "TaylorF2", "SpinTaylorF2_SWAPPER": "TaylorF2"}  # with aligned spins
_SUBSTITUTES = {"SEOBNRv4_ROM": "IMRPhenomD", "SEOBNRv5_ROM": "IMRPhenomXAS", "SEOBNRv2_ROM": "IMRPhenomD"}
_LAL_OPTIONS = {
    "lambda1": "TidalLambda1",
    "lambda2": "TidalLambda2",
    "phase_order": "PNPhaseOrder",
    "spin_order": "PNSpinOrder",
    "tidal_order": "PNTidalOrder",
}
_DIRECT_COLUMNS = {*_LAL_OPTIONS, "f_ref", "f_final", *ORIENTATION, *IN_PLANE_SPINS}
_MOST_KNOTS = 4000


def waveforms(bank: Bank) -> Iterator[Waveform]:
    """The waveform of each template of a resolved bank."""
    for is_generic, mass1, mass2, spin1z, spin2z, f_lower, name, *values in zip(
        *(column.tolist() for column in (bank.is_generic, *bank.columns().values())), strict=True
    ):
        given = zip(bank.extras, values, strict=True)
        extras = {key: type(EXTRA_COLUMNS[key])(value) for key, value in given if value != EXTRA_COLUMNS[key]}
        name = name.removesuffix("_INTERP")  # PyCBC's quicker way to the same waveform
        name = name if is_generic else _SAME_PHASE.get(name, name)
        is_direct = name in _QUICK_GENERIC if is_generic else _has_direct_form(name)
        make = _direct if is_direct and extras.keys() <= _DIRECT_COLUMNS else _from_full_length
        yield make(name, mass1, mass2, spin1z, spin2z, f_lower, extras)


def quick_stand_ins(bank: Bank) -> Bank:
    """Templates of the same masses and spins, which are quick to make from any frequency."""
    kept = bank.is_generic
    names = np.where(np.isin(bank.approximant, _QUICK), bank.approximant, "")
    if not kept.any():
        return replace(bank, approximant=names, extras={}).resolved(0)
    others = np.where(bank.has_higher_modes, "IMRPhenomXPHM", "IMRPhenomXP")
    names = np.where(kept, np.where(np.isin(bank.approximant, _QUICK_GENERIC), bank.approximant, others), names)
    extras = {name: bank.column(name) * kept for name in (*IN_PLANE_SPINS, *ORIENTATION, "f_ref")}
    return replace(bank, approximant=names, extras=extras).resolved(0)


def aligned_stand_ins(bank: Bank) -> Bank:
    """The dominant mode of each binary, face on and without precession."""
    return replace(bank, approximant=np.full(len(bank), "IMRPhenomXAS"), extras={})


def final_frequencies(bank: Bank) -> NDArray[np.float64]:
    """Where each template ends: an inspiral at the last stable orbit or at contact, the others past the ringdown."""
    mass, inspiral_only = (bank.mass1 + bank.mass2) * lal.MTSUN_SI, np.char.find(bank.approximant, "Taylor") >= 0
    inspiral_only |= bank.approximant == "SPAtmplt"
    ends, none = np.where(inspiral_only, 6**-1.5 / np.pi, 0.2) / mass, np.zeros(len(bank))
    if not bank.extras:
        return ends
    highest = np.where(bank.has_higher_modes, 0.3, 0.2) / mass
    ends = np.where(bank.has_higher_modes, highest, ends)
    first, second, given = (bank.extras.get(name, none) for name in ("lambda1", "lambda2", "f_final"))
    for row in np.flatnonzero(inspiral_only & (first + second > 0) & (bank.extras.get("tidal_order", -1) != 0)):
        contact = lalsimulation.SimInspiralContactFrequency(bank.mass1[row], first[row], bank.mass2[row], second[row])
        ends[row] = min(ends[row], contact)
    return np.where(given > 0, np.minimum(given, highest), ends)


def chirp_times(bank: Bank) -> NDArray[np.float64]:
    """Seconds from `f_lower` to the merger, at leading order."""
    return 5 / 256 * (bank.chirp_mass * lal.MTSUN_SI) ** (-5 / 3) * (np.pi * bank.f_lower) ** (-8 / 3)


def lengths(bank: Bank) -> NDArray[np.float64]:
    """The same for the first mode to reach `f_lower`."""
    return chirp_times(bank) * np.where(bank.has_higher_modes, FIRST_MODE_LENGTH, 1)


def starting_frequencies(bank: Bank, f_low: float, longest: float) -> NDArray[np.float64]:
    """The lowest from which each template lasts at most `longest` seconds, by its chirp time at second order.

    They rise from `f_low` in quarters of a hertz, so that the members of a group mostly share one.
    """
    mass, eta = (bank.mass1 + bank.mass2) * lal.MTSUN_SI, bank.mass_ratio / (1 + bank.mass_ratio) ** 2
    spin_orbit = (113 * bank.effective_spin - 38 * eta * (bank.spin1z + bank.spin2z)) / 12
    orders = [1, 0, 743 / 252 + 11 / 3 * eta, 1.6 * (spin_orbit - 4 * np.pi), 6.02 + 10.8 * eta + 8.6 * eta**2]
    frequency = np.full(len(bank), float(f_low))
    for _ in range(6):
        speed = np.minimum(np.cbrt(np.pi * mass * frequency), 0.3)
        correction = 1.005 * sum(term * speed**order for order, term in enumerate(orders))
        seconds = correction * chirp_times(replace(bank, f_lower=frequency))
        frequency = np.maximum(f_low, frequency * (np.maximum(seconds, 0) / longest) ** 0.375)
    return f_low + np.ceil(4 * (frequency - f_low)) / 4


@contextmanager
def quiet_lal() -> Iterator[None]:
    """LAL prints its errors as well as raising them."""
    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(level)


@cache
def _has_direct_form(name: str) -> bool:
    if "NSBH" in name or ("PhenomX" in name and "NRTidal" in name):  # Their time depends on the frequencies asked for.
        return False
    try:
        _direct(name, 2.0, 1.5, 0.0, 0.0, 30.0, {})(np.array([30.0, 40.0]))
    except InputError:
        return False
    return True


def _direct(
    name: str, mass1: float, mass2: float, spin1z: float, spin2z: float, f_lower: float, extras: dict[str, float]
) -> Waveform:
    # As in PyCBC, the phase refers to f_lower, except that TaylorF2's refers to the merger.
    f_reference = extras.get("f_ref", 0.0 if name.startswith("Taylor") else f_lower)
    x1, y1, x2, y2 = (extras.get(name, 0.0) for name in IN_PLANE_SPINS)
    source = (extras.get("coa_phase", 0.0), mass1 * lal.MSUN_SI, mass2 * lal.MSUN_SI, x1, y1, spin1z, x2, y2, spin2z)
    options = lal.CreateDict() if extras else None
    for column in extras.keys() & _LAL_OPTIONS:
        getattr(lalsimulation, f"SimInspiralWaveformParamsInsert{_LAL_OPTIONS[column]}")(options, extras[column])

    def evaluate(frequencies: NDArray[np.float64]) -> NDArray[np.complex128]:
        points = lal.CreateREAL8Vector(len(frequencies))
        points.data = frequencies
        try:
            with quiet_lal():
                approximant = lalsimulation.SimInspiralGetApproximantFromString(name)
                plus, cross = lalsimulation.SimInspiralChooseFDWaveformSequence(
                    *source, f_reference, 1e6 * lal.PC_SI, extras.get("inclination", 0.0), options, approximant, points
                )
        except RuntimeError as error:
            raise _failure(name, mass1, mass2, extras, error) from None
        return _polarized(plus.data.data, cross.data.data, extras)

    return evaluate


def _polarized(plus: NDArray, cross: NDArray, extras: dict[str, float]) -> NDArray[np.complex128]:
    """The sign is that of PyCBC's antenna patterns."""
    angle = 2 * extras.get("polarization", 0.0)
    return plus * math.cos(angle) - cross * math.sin(angle) if angle else plus


def _from_full_length(
    name: str, mass1: float, mass2: float, spin1z: float, spin2z: float, f_lower: float, extras: dict[str, float]
) -> Waveform:
    """Make the whole waveform with PyCBC, and interpolate it."""
    from pycbc.waveform import fd_approximants, get_fd_waveform  # Takes seconds, and few banks need it.
    from scipy.interpolate import CubicSpline

    if name not in fd_approximants():
        near = difflib.get_close_matches(name, fd_approximants(), n=1, cutoff=0.4) or ["IMRPhenomD"]
        raise InputError(f"not a PyCBC frequency-domain waveform; try --approximant {near[0]}")
    template = Bank.of(mass1, mass2, spin1z, spin2z, f_lower, name, None, **extras)
    is_generic, length = template.is_generic[0], lengths(template)[0]
    duration = 2 ** np.ceil(np.log2((8 if is_generic else 3) * length + 4))
    source = {"mass1": mass1, "mass2": mass2, "spin1z": spin1z, "spin2z": spin2z, **extras}
    try:
        with PYCBC_LOCK, quiet_lal():
            plus, cross = get_fd_waveform(approximant=name, f_lower=f_lower, delta_f=1 / duration, **source)
    except Exception as error:  # Plug-ins may raise anything.
        if substitute := next((new for old, new in _SUBSTITUTES.items() if name.startswith(old)), None):
            cause = "its data file is not in LAL_DATA_PATH, and is not on PyPI"
            raise InputError(f"{cause}; use --approximant {substitute}") from None
        raise _failure(name, mass1, mass2, extras, error) from None
    grid, values = np.arange(len(plus)) * float(plus.delta_f), _polarized(plus.numpy(), cross.numpy(), extras)
    kept = (grid >= f_lower) & (grid <= 1024) & (values != 0)
    if kept.sum() < 4 or not np.isfinite(values[kept]).all():
        raise _failure(name, mass1, mass2, extras, ValueError("it is zero or not finite within the band"))
    grid, values = grid[kept], values[kept]
    if is_generic:  # Where harmonics beat, the phase is not smooth.
        centred = CubicSpline(grid, values * np.exp(-1j * np.pi * length * grid))
        return lambda wanted: (
            centred(wanted.clip(*grid[[0, -1]])) * np.exp(1j * np.pi * length * wanted) * (wanted <= grid[-1])
        )
    knots = np.unique(np.searchsorted(grid, np.geomspace(grid[0], grid[-1], _MOST_KNOTS)).clip(max=len(grid) - 1))
    phase = CubicSpline(grid[knots], np.unwrap(np.angle(values))[knots])
    # The last bin stands for the half step beyond it too.
    ends, sizes = np.append(grid, grid[-1] + plus.delta_f), np.append(np.abs(values), abs(values[-1]))
    return lambda wanted: np.interp(wanted, ends, sizes, right=0) * np.exp(1j * phase(wanted))


def _failure(name: str, mass1: float, mass2: float, extras: dict[str, float], error: Exception) -> InputError:
    others = "".join(f", {column} = {value:g}" for column, value in extras.items())
    cause = " ".join(str(error).split())[:200]
    return InputError(f"LAL cannot make {name} for masses {mass1:g} and {mass2:g}{others}: {cause}")
