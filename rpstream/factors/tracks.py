"""When a template passes each frequency. Precession and higher modes give it several tracks."""

import lal
import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import aligned_stand_ins, final_frequencies, waveforms


def track_frequencies(f_low: float, f_high: float) -> NDArray[np.float64]:
    return np.geomspace(f_low, f_high, 32)


def measure_tracks(bank: Bank, frequencies: NDArray[np.float64]) -> NDArray[np.float32]:
    """The (template, frequency) time from the merger, as the slope of each waveform's phase."""
    step = 1e-4
    pairs = np.add.outer(frequencies, [0, step]).ravel()
    values = np.array([waveform(pairs) for waveform in waveforms(bank)]) * 1e22
    times = np.angle(values[:, ::2] * values[:, 1::2].conj()) / (2 * np.pi * step)
    # Past its end a waveform's phase means nothing, so its track stays where it ended.
    alive = (frequencies <= final_frequencies(bank)[:, None]) & (values[:, ::2] * values[:, 1::2] != 0)
    last_alive = np.maximum.accumulate(np.where(alive, np.arange(len(frequencies)), 0), axis=1)
    return np.take_along_axis(times, last_alive, axis=1).astype(np.float32)


def outer_tracks(bank: Bank, frequencies: NDArray[np.float64]) -> NDArray[np.float32]:
    """The (template, track, frequency) times of the earliest and latest track, or of the only one if none has more.

    Where harmonics beat, the slope of the phase says nothing, so they are found from the same binary's dominant mode.
    """
    is_generic, has_modes = bank.is_generic, bank.has_higher_modes
    if not is_generic.any():
        return measure_tracks(bank, frequencies)[:, None]
    times = np.empty((len(bank), 2, len(frequencies)), np.float32)
    if not is_generic.all():
        times[~is_generic] = measure_tracks(bank[~is_generic], frequencies)[:, None]
    for rows, orders in (is_generic & ~has_modes, [2]), (has_modes, [4, 1]):
        if rows.any():
            # A mode of order m is at m / 2 times the frequency of the dominant one.
            firsts, own = np.unique(bank.binaries[rows], return_inverse=True)
            modes = np.hstack([_harmonics(bank[firsts], frequencies * 2 / order) for order in orders])
            times[rows] = np.stack([modes.min(axis=1), modes.max(axis=1)], axis=1)[own]
    return times


def _harmonics(bank: Bank, frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
    """The tracks of the first and the last of five precession harmonics, at leading order.

    Harmonic k is ahead of the aligned signal by 2 (1 - cos β) - k turns of the orbital plane around J.
    """
    mass = ((bank.mass1 + bank.mass2) * lal.MTSUN_SI)[:, None]
    ratio = bank.mass_ratio[:, None]
    eta, speed = ratio / (1 + ratio) ** 2, np.minimum(np.cbrt(np.pi * mass * frequencies), 0.4)
    shares = np.array([bank.mass1, bank.mass2]) ** 2 / (bank.mass1 + bank.mass2) ** 2
    along = eta / speed + np.sum(shares * [bank.spin1z, bank.spin2z], axis=0)[:, None]
    across = np.sum(shares * [np.hypot(*(bank.column(f"spin{n}{axis}") for axis in "xy")) for n in "12"], axis=0)
    total = np.hypot(along, across[:, None]) + 1e-12
    turn = 5 / 96 * np.pi * mass * (2 + 1.5 * ratio) * total / (eta * speed**5)  # radians a hertz
    delay, cosine = turn / (2 * np.pi) * bank.precesses[:, None], along / total
    aligned = measure_tracks(aligned_stand_ins(bank), frequencies)
    return np.stack([aligned - 2 * (1 - cosine) * delay, aligned + 2 * (1 + cosine) * delay], axis=1)
