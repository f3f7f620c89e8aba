"""Shift templates in time to their best overlap with each other, and sort them by what then tells them apart.

A merger is a poor mark to align by: most of a light template's SNR comes a second or more before it. Aligned by the
least squares of their phases, twice as many neighbours look alike.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rpstream.factors.model import Group
from rpstream.factors.nodes import NodeWeights

_NODE_STEP = 2  # The phase turns by under π between so many nodes.
_FAINT = 0.1  # Of a group's typical amplitude. Below it a template has ended, and its phase means nothing.
_BEATING = 4  # A power whose rises add up to so many times its mean has more than a merger's bump.
_DIMENSIONS = 6
_SAMPLE = 512  # templates from which a direction is judged


@dataclass(frozen=True)
class Alignment:
    """The templates of some groups, in the groups' order."""

    frequencies: NDArray[np.float64]
    delays: NDArray[np.float64]  # (template,) seconds by which to delay each, up to a constant
    tracks: NDArray[np.float32]  # (earliest or latest, template, frequency) seconds from the merger
    points: NDArray[
        np.float32
    ]  # (template, 6) A squared distance is the share of SNR² that two aligned templates miss.


def aligned(groups: Sequence[Group], frequencies: NDArray[np.float64], weights: NodeWeights) -> Alignment:
    """Fit  a + 2π f δ  to each phase Φ(f), weighted by the SNR² near each of `frequencies`."""
    parts = [_phases_and_tracks(group, frequencies) for group in groups]
    phases, tracks = (np.concatenate(part, axis=-2) for part in zip(*parts, strict=True))
    phases -= phases.mean(axis=0)

    power = weights.at(frequencies)
    root = np.sqrt(power / power.sum())
    lines = np.stack([root, 2 * np.pi * frequencies * root], axis=1)
    fitted = phases * root @ np.linalg.pinv(lines).T
    residuals = phases * root - fitted @ lines.T
    points = residuals @ _principal_axes(residuals)[:, :_DIMENSIONS]
    return Alignment(frequencies, fitted[:, 1], tracks, points.astype(np.float32))


def lengthwise(points: NDArray[np.float32]) -> NDArray[np.intp]:
    """Their order along their widest direction."""
    centred = points - points.mean(axis=0)
    return np.argsort(centred @ _principal_axes(centred)[:, 0], kind="stable")


def halves(points: NDArray[np.float32], members: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    return np.array_split(members[lengthwise(points[members])], 2)


def compact_sets(points: NDArray[np.float32], members: NDArray[np.intp], most: int) -> Iterator[NDArray[np.intp]]:
    """Halve again and again, until no set has over `most` members."""
    if len(members) <= most:
        yield members
        return
    for half in halves(points, members):
        yield from compact_sets(points, half, most)


def _principal_axes(centred: NDArray) -> NDArray:
    sample = centred[:: len(centred) // _SAMPLE + 1]
    return np.linalg.eigh(sample.T @ sample)[1][:, ::-1]


def _phases_and_tracks(group: Group, frequencies: NDArray[np.float64]) -> tuple[NDArray, NDArray[np.float32]]:
    """The (template, frequency) unwrapped phase Φ, and `Alignment.tracks`.

    The time is -Φ'(f) / 2π. But a template whose amplitude beats has several tracks, anywhere among its group's.
    """
    first, stop = np.searchsorted(group.nodes, frequencies[[0, -1]])
    used = slice(min(max(first - 1, 0), len(group.nodes) - 1 - _NODE_STEP), stop + _NODE_STEP, _NODE_STEP)
    nodes, tracks = group.nodes[used], group.tracks
    quotients = group.coefficients @ group.surrogates[:, used]
    turns = quotients[:, 1:] * quotients[:, :-1].conj()
    steps = np.arctan2(turns.imag.copy(), turns.real.copy())
    sizes = np.abs(turns)
    steps *= sizes > _FAINT**2 * np.median(group.power) / len(quotients)

    passed = np.clip((frequencies - nodes[:-1, None]) / np.diff(nodes)[:, None], 0, 1)  # (step, frequency)
    phases = steps @ passed.astype(np.float32) - 2 * np.pi * tracks.cycles(frequencies)

    nearest = np.clip(np.searchsorted(nodes, frequencies) - 1, 0, len(nodes) - 2)
    offsets = -steps[:, nearest] / (2 * np.pi * np.diff(nodes)[nearest])
    reach = np.interp(frequencies, tracks.frequencies, tracks.latest - tracks.earliest) / 2
    beats = np.sum(np.maximum(np.diff(sizes), 0), axis=1) > _BEATING * sizes.mean(axis=1)
    outer = np.where(beats[:, None], np.array([-reach, reach])[:, None], np.clip(offsets, -reach, reach))
    return phases, (tracks.middle(frequencies) + outer).astype(np.float32)
