"""Factorize a bank, group by group, at frequency nodes."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import final_frequencies, waveforms
from rpstream.errors import InputError
from rpstream.factors.grouping import measure_tracks, split_by_track, track_frequencies
from rpstream.factors.model import Group, Recipe
from rpstream.factors.nodes import NodeWeights, Tracks, cell_edges, interpolation
from rpstream.factors.randomized import randomized_qb
from rpstream.noise.psd import Psd

Mapper = Callable[[Callable, Iterable], Iterator]
"""`map`, or an ordered equivalent that uses other processes."""

NODE_ERROR = 1e-4
"""The share of its energy that a group's outermost template may lose between nodes."""

LARGEST_MATRIX = 4e9
"""Bytes."""

_TRACK_BATCH = 2000


def factorize(bank: Bank, psd: Psd, recipe: Recipe, mapper: Mapper = map) -> Iterator[Group]:
    """Yield the groups of a resolved bank, in an order that depends only on the arguments."""
    f_low = float(bank.f_lower.min())
    psd.require_band(f_low, recipe.f_high)
    weights = NodeWeights(psd, recipe.f_high)
    frequencies = track_frequencies(f_low, recipe.f_high)
    batches = (bank[first : first + _TRACK_BATCH] for first in range(0, len(bank), _TRACK_BATCH))
    times = np.concatenate(list(mapper(partial(measure_tracks, frequencies=frequencies), batches)))
    if recipe.whole_bank:
        memberships = [np.arange(len(bank), dtype=np.int32)]
    else:
        power = weights.at(frequencies)
        memberships = split_by_track(times, frequencies, power / power.sum())
    jobs = ((bank[members], members, times[members]) for members in memberships)
    return mapper(partial(_first_factorization, frequencies, weights, recipe), jobs)


def refactorize(group: Group, bank: Bank, weights: NodeWeights, recipe: Recipe) -> Group:
    """Run the randomized QB of a group again, for the PSD behind `weights`."""
    members = bank[group.template_ids]
    return _factorize(members, group.template_ids, group.durations, group.tracks, group.nodes, weights, recipe)


def sample(members: Bank, tracks: Tracks, nodes: NDArray[np.float64]) -> NDArray[np.complex128]:
    """The (template, node) quotients of waveforms and carrier, cut to each template's own band."""
    quotients = np.array([waveform(nodes) for waveform in waveforms(members)])
    quotients /= tracks.carrier(nodes)
    edges = cell_edges(nodes)
    inside = np.clip(edges, members.f_lower[:, None], final_frequencies(members)[:, None])
    quotients *= np.diff(inside, axis=1) / np.diff(edges)
    return quotients


def _first_factorization(
    frequencies: NDArray[np.float64],
    weights: NodeWeights,
    recipe: Recipe,
    job: tuple[Bank, NDArray[np.int32], NDArray[np.float32]],
) -> Group:
    members, template_ids, times = job
    tracks = Tracks(frequencies, times.min(axis=0).astype(float), times.max(axis=0).astype(float))
    durations = np.array([-np.interp(f, frequencies, t) for f, t in zip(members.f_lower, times, strict=True)])
    outermost = members[np.unique([times[:, 0].argmin(), times[:, 0].argmax(), members.f_lower.argmax()])]
    band = float(members.f_lower.min()), min(recipe.f_high, float(final_frequencies(members).max()))
    for refinement in (1, 2, 4, 8):
        nodes = tracks.nodes(*band, refinement)
        if _node_error(outermost, tracks, nodes, weights) <= NODE_ERROR:
            break
    if (size := 16 * len(members) * len(nodes)) > LARGEST_MATRIX:
        raise InputError(
            f"{len(members)} templates at {len(nodes)} frequencies need {size / 1e9:.0f} GB as one group; "
            "leave out --whole-bank"
        )
    durations = np.maximum(durations, 0).astype(np.float32)
    return _factorize(members, template_ids, durations, tracks, nodes, weights, recipe)


def _node_error(members: Bank, tracks: Tracks, nodes: NDArray[np.float64], weights: NodeWeights) -> float:
    """The worst share of energy by which interpolation misses the waveforms between the nodes."""
    finer = np.interp(np.arange(3 * len(nodes) - 2) / 3, np.arange(len(nodes)), nodes)
    exact = sample(members, tracks, finer)
    error = sample(members, tracks, nodes) @ interpolation(nodes, finer).T - exact
    return float(np.max(np.abs(error) ** 2 @ weights.at(finer) / (np.abs(exact) ** 2 @ weights.at(finer))))


def _factorize(
    members: Bank,
    template_ids: NDArray[np.int32],
    durations: NDArray[np.float32],
    tracks: Tracks,
    nodes: NDArray[np.float64],
    weights: NodeWeights,
    recipe: Recipe,
) -> Group:
    templates = sample(members, tracks, nodes)
    node_weights = weights.at(nodes)
    sigmas = np.sqrt(np.abs(templates) ** 2 @ node_weights)
    for row in template_ids[~(np.isfinite(sigmas) & (sigmas > 0))][:1]:
        raise InputError(f"row {row} of the bank: its waveform is zero or not finite within the band")
    templates /= sigmas[:, None]
    coefficients, _ = randomized_qb(
        templates * np.sqrt(node_weights),
        np.random.default_rng([recipe.seed, int(template_ids[0])]),
        tolerance=recipe.tolerance,
        rank=recipe.rank and (recipe.rank + 1) // 2,
    )
    surrogates = coefficients.conj().T @ templates
    residuals = np.abs(templates - coefficients @ surrogates) ** 2
    losses = residuals @ node_weights
    return Group(
        template_ids=template_ids,
        sigmas=sigmas.astype(np.float32),
        durations=durations,
        coefficients=coefficients.astype(np.complex64),
        surrogates=surrogates.astype(np.complex64),
        nodes=nodes,
        power=np.sum(np.abs(templates) ** 2, axis=0).astype(np.float32),
        residual=residuals.sum(axis=0).astype(np.float32),
        tracks=tracks,
        loss_bound=float(losses.mean()),
        worst_loss=float(losses.max()),
    )
