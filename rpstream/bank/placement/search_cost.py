"""Foretell what a live search of a bank takes, before it is factorized.

The costs are those of a Zen 3 at a 1 s stride, with thresholds that follow the prior up to 5.5. They were fitted to
live runs of the all-sky presets on a Zen 5, and scaled. On a Zen 3 itself, quiet noise takes about half of them.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import LONG_FROM, LONG_SECONDS, chirp_times

FIXED_CORES = 0.05
"""A detector's, with its share of the network's."""

# Cores for one template: a long aligned one, a long precessing one, and one that has no scout.
_ALIGNED, _PRECESSING, _UNSCOUTED = 0.24e-6, 0.4e-6, 1.5e-6


def are_long(binaries: Bank) -> NDArray[np.bool_]:
    """Whether scouts can search for their dominant mode."""
    return chirp_times(replace(binaries, f_lower=np.full(len(binaries), LONG_FROM))) >= LONG_SECONDS


def template_cores(bank: Bank) -> NDArray[np.float64]:
    """Of each template, in one detector."""
    scouted = np.where(bank.precesses, _PRECESSING, _ALIGNED)
    return np.where(are_long(bank) & ~bank.has_higher_modes, scouted, _UNSCOUTED)


def search_cores(bank: Bank) -> float:
    """For one detector."""
    return FIXED_CORES + float(template_cores(bank).sum())


def least_cores(expected_templates: int) -> float:
    """For aligned templates that are not placed yet. There may be only half as many as expected."""
    return FIXED_CORES + _ALIGNED * expected_templates / 2


def most_generic_templates(cores: float) -> float:
    return cores / _PRECESSING
