"""Foretell the size of a bank, in a few seconds, from how often random binaries match each other."""

import numpy as np

from rpstream.bank.placement.cover import matching_pairs
from rpstream.bank.placement.slices import Placer, slices

_SAMPLED_SLICES, _SAMPLE = 12, 1200
_OVERLAP = 4.0  # Templates for each volume that one of them covers, as measured on the presets.


def expected_templates(placer: Placer) -> int:
    """It is good to a factor of two."""
    ranges, rng = slices(placer.space), np.random.default_rng(0)
    # Heavy slices are few, and differ most from each other.
    numbers = np.unique(len(ranges) - np.rint(np.linspace(1, len(ranges) ** 0.5, _SAMPLED_SLICES) ** 2).astype(int))
    counts = []
    for number in numbers:
        volumes = [
            _SAMPLE**2 / matching_pairs(region.draw(_SAMPLE, rng), matcher, minimal_match, least=20)
            for region, matcher, minimal_match in placer.parts(ranges[number])
        ]
        counts.append(max(volumes, default=0.25))  # The regions of a slice lie mostly on top of each other.
    return round(_OVERLAP * np.exp(np.interp(np.arange(len(ranges)), numbers, np.log(counts))).sum())
