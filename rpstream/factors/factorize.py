"""Factorize a bank, group by group, at frequency nodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import final_frequencies, waveforms
from rpstream.errors import InputError
from rpstream.factors.blocks import BlockMatrix, Mapper, Matrix, map_blocks, transformed
from rpstream.factors.grouping import split_by_track
from rpstream.factors.model import Group, Recipe
from rpstream.factors.nodes import NodeWeights, Tracks, cell_edges, interpolation, subdivided
from rpstream.factors.randomized import randomized_qb
from rpstream.factors.tracks import outer_tracks, track_frequencies
from rpstream.noise.psd import Psd

NODE_ERROR = 1e-4
"""The share of its energy that a group's outermost template may lose between nodes."""

LARGEST_MATRIX = 2**28
"""Bytes. The templates of a larger group are made again, block by block, for each pass over them."""

_TRACK_BATCH = 2000

_Job = tuple[Bank, NDArray[np.int32], NDArray[np.float32]]
"""A group's templates, their rows in the bank, and their tracks."""


@dataclass(frozen=True)
class _Plan:
    """The part of a group that does not depend on the PSD."""

    members: Bank
    template_ids: NDArray[np.int32]
    durations: NDArray[np.float32]
    tracks: Tracks
    nodes: NDArray[np.float64]

    @property
    def is_large(self) -> bool:
        return 16 * len(self.members) * len(self.nodes) > LARGEST_MATRIX


def factorize(bank: Bank, psd: Psd, recipe: Recipe, mapper: Mapper = map) -> Iterator[Group]:
    """Yield the groups of a resolved bank, in an order that depends only on the arguments."""
    f_low = float(bank.f_lower.min())
    psd.require_band(f_low, recipe.f_high)
    weights = NodeWeights(psd, recipe.f_high)
    frequencies = track_frequencies(f_low, recipe.f_high)
    if recipe.whole_bank:
        job = bank, np.arange(len(bank), dtype=np.int32), _measured(bank, frequencies, mapper)
        plan = _plan(frequencies, weights, recipe, job)
        if plan.is_large:  # Its blocks are the jobs.
            return map(partial(_factorize, weights, recipe, mapper=mapper), [plan])
        return mapper(partial(_factorize, weights, recipe), [plan])
    power, kinds, parts = weights.at(frequencies), bank.precesses + 2 * bank.has_higher_modes, []
    for kind in np.unique(kinds):  # Apart, so that aligned templates pay nothing for the others.
        rows = np.flatnonzero(kinds == kind).astype(np.int32)
        times = _measured(bank if len(rows) == len(bank) else bank[rows], frequencies, mapper)
        parts.append((rows, times, split_by_track(times, frequencies, power / power.sum())))
    jobs = ((bank[rows[one]], rows[one], times[one]) for rows, times, memberships in parts for one in memberships)
    return mapper(partial(_first_factorization, frequencies, weights, recipe), jobs)


def refactorize(group: Group, members: Bank, weights: NodeWeights, recipe: Recipe) -> Group:
    """Run the randomized QB of a group's templates again, for the PSD behind `weights`."""
    plan = _Plan(members, group.template_ids, group.durations, group.tracks, group.nodes)
    return _factorize(weights, recipe, plan)


def sample(members: Bank, tracks: Tracks, nodes: NDArray[np.float64]) -> NDArray[np.complex128]:
    """The (template, node) quotients of waveforms and carrier, cut to each template's own band."""
    quotients = np.array([waveform(nodes) for waveform in waveforms(members)])
    quotients /= tracks.carrier(nodes)
    edges = cell_edges(nodes)
    inside = np.clip(edges, members.f_lower[:, None], final_frequencies(members)[:, None])
    quotients *= np.diff(inside, axis=1) / np.diff(edges)
    return quotients


def _measured(bank: Bank, frequencies: NDArray[np.float64], mapper: Mapper) -> NDArray[np.float32]:
    batches = (bank[first : first + _TRACK_BATCH] for first in range(0, len(bank), _TRACK_BATCH))
    parts = list(mapper(partial(outer_tracks, frequencies=frequencies), batches))
    most = max(part.shape[1] for part in parts)
    return np.concatenate([np.broadcast_to(part, (len(part), most, len(frequencies))) for part in parts])


def _first_factorization(frequencies: NDArray[np.float64], weights: NodeWeights, recipe: Recipe, job: _Job) -> Group:
    return _factorize(weights, recipe, _plan(frequencies, weights, recipe, job))


def _plan(frequencies: NDArray[np.float64], weights: NodeWeights, recipe: Recipe, job: _Job) -> _Plan:
    members, template_ids, times = job
    earliest, latest = times[:, 0], times[:, -1]
    tracks = Tracks(frequencies, earliest.min(axis=0).astype(float), latest.max(axis=0).astype(float))
    durations = np.array([-np.interp(f, frequencies, t) for f, t in zip(members.f_lower, earliest, strict=True)])
    oriented = np.flatnonzero(members.is_generic)
    extremes = earliest[:, 0].argmin(), latest[:, 0].argmax(), members.f_lower.argmax()
    outermost = members[np.unique([*extremes, *oriented[:: len(oriented) // 8 + 1]])]
    band = float(members.f_lower.min()), min(recipe.f_high, float(final_frequencies(members).max()))
    for refinement in (1, 2, 4, 8):
        nodes = tracks.nodes(*band, refinement)
        if _node_error(outermost, tracks, nodes, weights) <= NODE_ERROR:
            break
    return _Plan(members, template_ids, np.maximum(durations, 0).astype(np.float32), tracks, nodes)


def _node_error(members: Bank, tracks: Tracks, nodes: NDArray[np.float64], weights: NodeWeights) -> float:
    """The worst share of energy by which interpolation misses the waveforms between the nodes."""
    finer = subdivided(nodes, 3)
    exact = sample(members, tracks, finer)
    error = sample(members, tracks, nodes) @ interpolation(nodes, finer).T - exact
    return float(np.max(np.abs(error) ** 2 @ weights.at(finer) / (np.abs(exact) ** 2 @ weights.at(finer))))


def _factorize(weights: NodeWeights, recipe: Recipe, plan: _Plan, mapper: Mapper = map) -> Group:
    node_weights, columns = weights.at(plan.nodes), len(plan.nodes)
    templates: Matrix
    if plan.is_large:
        make = partial(sample, tracks=plan.tracks, nodes=plan.nodes)
        templates = BlockMatrix(make, plan.members, columns, complex, mapper)
    else:
        templates = sample(plan.members, plan.tracks, plan.nodes)
    sigmas = np.concatenate(list(map_blocks(partial(_sigmas, node_weights), templates)))
    for row in plan.template_ids[~(np.isfinite(sigmas) & (sigmas > 0))][:1]:
        raise InputError(f"row {row} of the bank: its waveform is zero or not finite within the band")
    coefficients, _ = randomized_qb(
        transformed(partial(_whitened, node_weights), templates),
        rank=recipe.rank and (recipe.rank + 1) // 2,
        tolerance=None if recipe.rank else recipe.tolerance,
        seed=np.random.default_rng([recipe.seed, int(plan.template_ids[0])]),
    )
    surrogates = coefficients.conj().T / sigmas @ templates
    parts = map_blocks(partial(_residuals, node_weights, surrogates), templates, sigmas, coefficients)
    block_losses, power, residual = zip(*parts, strict=True)
    losses = np.concatenate(block_losses)
    return Group(
        template_ids=plan.template_ids,
        sigmas=sigmas.astype(np.float32),
        durations=plan.durations,
        coefficients=coefficients.astype(np.complex64),
        surrogates=surrogates.astype(np.complex64),
        nodes=plan.nodes,
        power=np.sum(power, axis=0).astype(np.float32),
        residual=np.sum(residual, axis=0).astype(np.float32),
        tracks=plan.tracks,
        loss_bound=float(losses.mean()),
        worst_loss=float(losses.max()),
    )


def _sigmas(node_weights: NDArray[np.float64], templates: NDArray) -> NDArray[np.float64]:
    return np.sqrt(np.abs(templates) ** 2 @ node_weights)


def _whitened(node_weights: NDArray[np.float64], templates: NDArray) -> NDArray:
    return templates / _sigmas(node_weights, templates)[:, None] * np.sqrt(node_weights)


def _residuals(
    node_weights: NDArray[np.float64], surrogates: NDArray, templates: NDArray, sigmas: NDArray, coefficients: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Each template's loss, and |H|² and |H - QB|² at each node."""
    templates = templates / sigmas[:, None]
    residuals = np.abs(templates - coefficients @ surrogates) ** 2
    return residuals @ node_weights, np.sum(np.abs(templates) ** 2, axis=0), residuals.sum(axis=0)
