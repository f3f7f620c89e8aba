"""Frequency-domain waveforms at any frequencies, with PyCBC's amplitude, time and phase conventions."""

import difflib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache

import lal
import lalsimulation
import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.errors import InputError

Waveform = Callable[[NDArray[np.float64]], NDArray[np.complex128]]
"""h(f) of a face-on source at 1 Mpc that merges at t = 0, at rising frequencies, with no cut at either end."""

LONGEST_TEMPLATE = 2048.0
"""Seconds. The lightest neutron-star binaries last this long from 10 Hz."""

_SAME_PHASE = {"SPAtmplt": "TaylorF2"}
_SUBSTITUTES = {"SEOBNRv4_ROM": "IMRPhenomD", "SEOBNRv5_ROM": "IMRPhenomXAS", "SEOBNRv2_ROM": "IMRPhenomD"}


def waveforms(bank: Bank) -> Iterator[Waveform]:
    """The waveform of each template of a resolved bank."""
    for *parameters, name in zip(*(column.tolist() for column in bank.columns().values()), strict=True):
        name = _SAME_PHASE.get(name, name)
        yield (_direct if _has_direct_form(name) else _from_full_length)(name, *parameters)


def final_frequencies(bank: Bank) -> NDArray[np.float64]:
    """Where each template ends: TaylorF2 at the last stable orbit, the others well past the ringdown."""
    mass = (bank.mass1 + bank.mass2) * lal.MTSUN_SI
    inspiral_only = np.char.startswith(bank.approximant, "Taylor") | (bank.approximant == "SPAtmplt")
    return np.where(inspiral_only, 6**-1.5 / np.pi, 0.2) / mass


def chirp_times(bank: Bank) -> NDArray[np.float64]:
    """Seconds from `f_lower` to the merger, at leading order."""
    return 5 / 256 * (bank.chirp_mass * lal.MTSUN_SI) ** (-5 / 3) * (np.pi * bank.f_lower) ** (-8 / 3)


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


def require_waveforms(bank: Bank, origin: str) -> None:
    """Refuse a resolved bank with a template that cannot be made, naming its row."""
    for name, row in zip(*np.unique(bank.approximant, return_index=True), strict=True):
        try:
            next(waveforms(bank[row]))(bank.f_lower[row] * np.array([1, 1.01]))
        except InputError as error:
            raise InputError(f"{origin}: row {row}: approximant {str(name)!r}: {error}") from None
    checks = {
        "ends below its starting frequency; lower --f-low": final_frequencies(bank) < 1.1 * bank.f_lower,
        f"lasts over {LONGEST_TEMPLATE:g} s; raise --f-low": chirp_times(bank) > LONGEST_TEMPLATE,
    }
    for cause, failed in checks.items():
        for row in np.flatnonzero(failed)[:1]:
            masses = f"{bank.mass1[row]:g} + {bank.mass2[row]:g}"
            raise InputError(f"{origin}: row {row}: the {masses} template from {bank.f_lower[row]:g} Hz {cause}")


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
    try:
        _direct(name, 2.0, 1.5, 0.0, 0.0, 30.0)(np.array([30.0, 40.0]))
    except InputError:
        return False
    return True


def _direct(name: str, mass1: float, mass2: float, spin1z: float, spin2z: float, f_lower: float) -> Waveform:
    # As in PyCBC, the phase refers to f_lower, except that TaylorF2's refers to the merger.
    f_reference = 0.0 if name.startswith("Taylor") else f_lower
    source = (0.0, mass1 * lal.MSUN_SI, mass2 * lal.MSUN_SI, 0.0, 0.0, spin1z, 0.0, 0.0, spin2z)

    def evaluate(frequencies: NDArray[np.float64]) -> NDArray[np.complex128]:
        points = lal.CreateREAL8Vector(len(frequencies))
        points.data = frequencies
        try:
            with quiet_lal():
                approximant = lalsimulation.SimInspiralGetApproximantFromString(name)
                plus, _ = lalsimulation.SimInspiralChooseFDWaveformSequence(
                    *source, f_reference, 1e6 * lal.PC_SI, 0.0, None, approximant, points
                )
        except RuntimeError as error:
            raise InputError(f"LAL cannot make {name} for masses {mass1:g} and {mass2:g}: {error}") from None
        return plus.data.data

    return evaluate


def _from_full_length(name: str, mass1: float, mass2: float, spin1z: float, spin2z: float, f_lower: float) -> Waveform:
    """Make the whole waveform with PyCBC, and interpolate its amplitude and phase."""
    from pycbc.waveform import fd_approximants, get_fd_waveform  # Takes seconds, and few banks need it.
    from scipy.interpolate import CubicSpline

    if name not in fd_approximants():
        near = difflib.get_close_matches(name, fd_approximants(), n=1, cutoff=0.4) or ["IMRPhenomD"]
        raise InputError(f"not a PyCBC frequency-domain waveform; try --approximant {near[0]}")
    duration = 2 ** np.ceil(np.log2(3 * chirp_times(Bank.of(mass1, mass2, f_lower=f_lower))[0] + 4))
    source = {"mass1": mass1, "mass2": mass2, "spin1z": spin1z, "spin2z": spin2z}
    try:
        with quiet_lal():
            plus, _ = get_fd_waveform(approximant=name, f_lower=f_lower, delta_f=1 / duration, **source)
    except (RuntimeError, ValueError) as error:
        if substitute := next((new for old, new in _SUBSTITUTES.items() if name.startswith(old)), None):
            cause = "its data file is not in LAL_DATA_PATH, and is not on PyPI"
            raise InputError(f"{cause}; use --approximant {substitute}") from None
        raise InputError(f"LAL cannot make {name} for masses {mass1:g} and {mass2:g}: {error}") from None
    grid = np.arange(len(plus)) / duration
    kept = (grid >= f_lower) & (grid <= 1024) & (plus.numpy() != 0)
    grid, values = grid[kept], plus.numpy()[kept] * np.exp(-2j * np.pi * grid[kept] * float(plus.epoch))
    phase = CubicSpline(grid, np.unwrap(np.angle(values)))
    return lambda wanted: np.interp(wanted, grid, np.abs(values), right=0) * np.exp(1j * phase(wanted))
