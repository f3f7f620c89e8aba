"""Shared noise is told from a shared signal."""

import numpy as np
import pytest
from scipy import signal

from rpstream.noise.dependence import BLOCK, Dependence

SECONDS = 48
TIMES = np.arange(SECONDS * BLOCK) / BLOCK


def white(seed, seconds=SECONDS):
    return np.random.default_rng(seed).normal(size=seconds * BLOCK)


def verdicts(first, second):
    return Dependence().test(first.reshape(-1, BLOCK), second.reshape(-1, BLOCK))


def chirp(merger, seconds_from_100_hz, snr, phase=0.0):
    """A Newtonian inspiral up to 500 Hz, in white noise of unit variance."""
    left = np.maximum(merger - TIMES, 1e-9) / seconds_from_100_hz
    frequency = 100 * left ** (-3 / 8)
    wave = np.cos(2 * np.pi * 160 * seconds_from_100_hz * left ** (5 / 8) + phase) * frequency**0.3
    wave *= (frequency > 25) & (frequency < 500)
    return snr * wave / np.linalg.norm(wave)


COPIES = {
    "same": lambda one: one,
    "louder and inverted": lambda one: -30 * one,
    "quieter": lambda one: 0.5 * one,
    "7.3 ms later": lambda one: np.roll(one, 15),
    "0.1 s earlier": lambda one: np.roll(one, -205),
    "a quarter turn": lambda one: signal.hilbert(one).imag,
    "mixed with another": lambda one: (one + white(1)) / 2**0.5,
}


@pytest.mark.parametrize("name", COPIES)
def test_a_copy_is_found_in_its_first_second(name):
    assert verdicts(white(0), COPIES[name](white(0))).all()


@pytest.mark.parametrize(("share", "shift"), [(0.2, 0), (0.4, 9), (1, 800)])
def test_a_weak_or_much_shifted_copy_is_found_in_time(share, shift):
    assert verdicts(white(0), share * np.roll(white(0), shift) + (1 - share**2) ** 0.5 * white(1))[30:].all()


def test_the_verdict_ends_after_the_copy_does():
    found = verdicts(white(0), np.where((TIMES >= 5) & (TIMES < 20), white(0), white(1)))
    assert not found[:5].any() and found[5:20].all() and not found[40:].any()


def test_independent_noise_passes():
    assert not verdicts(white(0, 1000), white(1, 1000)).any()


@pytest.mark.parametrize("snr", [30, 100, 300, 3000])
@pytest.mark.parametrize("seconds_from_100_hz", [0.02, 0.3, 2.2])
def test_a_loud_merger_in_both_passes(snr, seconds_from_100_hz):
    for seed, (merger, level, phase) in enumerate([(0.6, 1, 0), (40.1, 1, 0), (40.5, 0.6, 0), (40.7, 2, 1)]):
        first, second = (chirp(merger, seconds_from_100_hz, snr, one) for one in (0, phase))
        assert not verdicts(first + level * white(seed), second + level * white(seed + 9)).any()


def test_a_gate_beside_a_loud_merger_and_a_shared_line_pass():
    shared = chirp(20.6, 0.3, 200) + 3 * np.sin(2 * np.pi * 60 * TIMES)
    for gate_ends in (20.3, 20.45, 20.55):
        is_open = (TIMES < 19) | (gate_ends < TIMES)
        assert not verdicts(shared + white(0), (shared + white(1)) * is_open).any()
