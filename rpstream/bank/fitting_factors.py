"""Measure how well a bank covers a space, with PyCBC's match of full waveforms."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.placement.matching import WaveformMatcher
from rpstream.bank.placement.region import heavier_first
from rpstream.bank.space import F_HIGH, Space
from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, Bank
from rpstream.bank.waveforms import chirp_times, final_frequencies, waveforms
from rpstream.errors import InputError
from rpstream.noise.psd import Psd

_BATCH = 4000


def space_of(bank: Bank) -> Space:
    """The smallest that holds a resolved bank."""
    masses, spins = np.array([bank.mass1, bank.mass2]), np.abs([bank.spin1z, bank.spin2z])
    heavy, light = ((float(body.min()), float(body.max())) for body in (masses.max(axis=0), masses.min(axis=0)))
    stars, holes = (float(spins[(masses > HEAVIEST_NEUTRON_STAR) == kind].max(initial=0)) for kind in (False, True))
    holes = holes if heavy[1] > HEAVIEST_NEUTRON_STAR else stars
    return Space(heavy, light, holes, stars, float(1.000001 / bank.mass_ratio.min()), float(bank.f_lower.min()))


def random_sources(space: Space, count: int, seed: int) -> Bank:
    """Even in the logarithm of each mass and in each spin."""
    rng = np.random.default_rng([seed, 2**32])  # Placement never draws from this stream.
    masses = np.exp([rng.uniform(low, high, 50 * count) for low, high in np.log([space.mass1, space.mass2])])
    limits = np.where(masses > HEAVIEST_NEUTRON_STAR, space.spin, space.neutron_star_spin)
    sources = heavier_first(*masses, *(limits * rng.uniform(-1, 1, masses.shape))).resolved(space.f_low)
    sources = sources[(sources.mass_ratio * space.max_ratio >= 1) & (final_frequencies(sources) > 2 * space.f_low)]
    if not len(sources):
        raise InputError(f"hardly any binary lies in the band with {space}; raise --max-ratio or lower --f-low")
    return sources[:count]


def fitting_factors(
    sources: Bank, bank: Bank, psd: Psd, mapper: Callable[[Callable, Iterable], Iterator] = map
) -> Iterator[tuple[int, float]]:
    """Yield each source's best template and its match. Both banks are resolved.

    The quick matcher only picks the template, so an error of it can lower a result but not raise it.
    """
    f_low, order = float(sources.f_lower.min()), np.argsort(bank.chirp_mass, kind="stable")
    batches = np.array_split(order, len(order) // _BATCH + 1)
    found = list(mapper(partial(_nearest, sources, psd, f_low), (bank[rows] for rows in batches)))
    rows = np.array([batch[one[1].astype(int)] for batch, one in zip(batches, found, strict=True)])
    best = rows[np.argmax([one[0] for one in found], axis=0), np.arange(len(sources))].tolist()
    pairs = ((sources[number], bank[row]) for number, row in enumerate(best))
    return zip(best, mapper(partial(full_match, psd), pairs), strict=True)


def _nearest(sources: Bank, psd: Psd, f_low: float, templates: Bank) -> NDArray[np.float64]:
    """(match or row, source) of the best of these templates, which are in order of chirp mass."""
    result = np.zeros((2, len(sources)))
    # The chirp masses of a matching pair differ by less than this factor.
    reach = np.exp(np.minimum(0.012 * sources.chirp_mass**1.5, 1))
    lightest, heaviest = templates.chirp_mass[[0, -1]]
    distance = np.maximum(lightest / sources.chirp_mass, sources.chirp_mass / heaviest)
    result[0], result[1] = -distance, (sources.chirp_mass > heaviest) * (len(templates) - 1)
    if len(near := np.flatnonzero(distance < reach)):
        matcher = WaveformMatcher(psd, f_low)
        features, wanted = matcher.features(replace(templates, approximant=np.full(len(templates), ""))), sources[near]
        chart = matcher.chart(features)
        points = chart(features)
        for number, source in zip(near, matcher.features(wanted), strict=True):
            rows = np.argsort(np.sum((points - chart(source[None])) ** 2, axis=1))[:200]
            matches = matcher.match(features[rows], source[None])
            result[:, number] = matches.max(), rows[matches.argmax()]
    return result


def full_match(psd: Psd, pair: tuple[Bank, Bank]) -> float:
    """Of a source and a template, each from its own `f_lower`."""
    from pycbc.filter import match
    from pycbc.types import FrequencySeries

    # Only the difference of the two waveforms need fit in the segment, but the PSD's lines must be resolved.
    duration = 2 ** np.ceil(np.log2(16 + 0.1 * chirp_times(pair[0])[0]))
    frequencies = np.arange(2048 * duration + 1) / duration
    series = []
    for binary in pair:
        band = (frequencies >= binary.f_lower[0]) & (frequencies <= min(F_HIGH, final_frequencies(binary)[0]))
        values = np.zeros(len(frequencies), complex)
        values[band] = next(waveforms(binary))(frequencies[band])
        series.append(FrequencySeries(values, 1 / duration))
    noise = FrequencySeries(psd.at(frequencies), 1 / duration)
    return float(match(*series, noise, float(pair[0].f_lower[0]), F_HIGH, subsample_interpolation=True)[0])
