"""Measure how well a bank covers a space, with PyCBC's match of full waveforms."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.placement.comb import Comb
from rpstream.bank.placement.matching import WaveformMatcher
from rpstream.bank.space import F_HIGH, Space
from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR, Bank
from rpstream.bank.waveforms import final_frequencies, lengths, quick_stand_ins, waveforms
from rpstream.noise.psd import Psd

_BATCH = 4000
_COMB_TRIES = 100


def space_of(bank: Bank) -> Space:
    """The smallest that holds a resolved bank."""
    masses = np.array([bank.mass1, bank.mass2])
    spins = np.minimum(np.linalg.norm([[bank.column(f"spin{n}{axis}") for n in "12"] for axis in "xyz"], axis=0), 1)
    heavy, light = ((float(body.min()), float(body.max())) for body in (masses.max(axis=0), masses.min(axis=0)))
    stars, holes = (float(spins[(masses > HEAVIEST_NEUTRON_STAR) == kind].max(initial=0)) for kind in (False, True))
    holes = holes if heavy[1] > HEAVIEST_NEUTRON_STAR else stars
    space = Space(heavy, light, holes, stars, float(1.000001 / bank.mass_ratio.min()), float(bank.f_lower.min()))
    return replace(space, precessing=bool(bank.precesses.any()), higher_modes=bool(bank.has_higher_modes.any()))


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
    near = np.flatnonzero(distance < reach)
    if len(near) and (sources.is_generic.any() or templates.is_generic.any()):
        comb = Comb(psd, replace(templates[len(templates) // 2], f_lower=np.array([f_low])))
        samples, signals = comb.sampled(quick_stand_ins(templates)), comb.sampled(sources[near])
        result[1, near], result[0, near] = comb.best_matches(signals, samples, _COMB_TRIES)
    elif len(near):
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
    duration = 2 ** np.ceil(np.log2(16 + 0.1 * lengths(pair[0])[0]))
    frequencies = np.arange(2048 * duration + 1) / duration
    series = []
    for binary in pair:
        band = (frequencies >= binary.f_lower[0]) & (frequencies <= min(F_HIGH, final_frequencies(binary)[0]))
        values = np.zeros(len(frequencies), complex)
        values[band] = next(waveforms(binary))(frequencies[band])
        series.append(FrequencySeries(values, 1 / duration))
    noise = FrequencySeries(psd.at(frequencies), 1 / duration)
    return float(match(*series, noise, float(pair[0].f_lower[0]), F_HIGH, subsample_interpolation=True)[0])
