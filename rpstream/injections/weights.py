"""The volume that each injection stands for: as its file gives it, or inferred from how the distances were drawn."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from rpstream.injections import cosmology
from rpstream.injections.population import amplitude_scale, chirp_mass
from rpstream.injections.signals import Merger

_SAME_DISTANCE = 1e-5  # A relative difference; LIGO_LW keeps distances in single precision.
_DEPENDENT = 3.5  # Standard deviations of a rank correlation.
_PREFERENCE = 1.0  # The same, by which another draw must fit better than the one that the file suggests.
_WIDE_MASS_RANGE = 1.5
_INNERMOST_SHARE = 0.02  # of the injections, which share one shell
_LEAST_IN_GROUP, _MOST_GROUPS = 50, 20

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Weights:
    """One value for each injection. The mean of a weight times "found" is a sensitive volume in Gpc³."""

    dilated: NDArray[np.float64]  # comoving volume over 1 + z
    euclidean: NDArray[np.float64]  # volume in luminosity distance
    chirp_mass: NDArray[np.float64]
    is_source_frame: bool
    depth: NDArray[np.float64]  # the distance or the chirp distance, whichever was drawn


@dataclass(frozen=True)
class _Draw:
    """A guess that distance over `scale` was drawn without regard to `chirp_mass`."""

    name: str
    scale: NDArray[np.float64]
    chirp_mass: NDArray[np.float64]
    is_source_frame: bool = False


def weights_of(mergers: Sequence[Merger]) -> Weights | None:
    """None if there are no weights and fewer than two distances."""
    if not mergers:
        return None
    distance = np.array([one.distance for one in mergers])
    observed = chirp_mass(*np.array([(one.mass1, one.mass2) for one in mergers]).T)
    given = mergers[0].others
    draws = [
        _Draw("distance", np.ones(len(mergers)), observed),
        _Draw("chirp distance", amplitude_scale(observed), observed),
        _Draw("distance", np.ones(len(mergers)), observed / (1 + cosmology.redshift(distance)), is_source_frame=True),
    ]
    has_source_masses = bool({"mass1_source", "srcmass1", "srcmchirp"} & given.keys())
    suggested = draws[1 if "chirp_distance" in given else 2 if has_source_masses else 0]
    if (weight := _given_weights(mergers)) is not None:
        euclidean = weight * cosmology.euclidean_area(distance) / cosmology.dilated_area(distance)
        masses = draws[2 if has_source_masses else 0].chirp_mass
        return Weights(weight, euclidean, masses, has_source_masses, distance / suggested.scale)
    if np.ptp(np.log(distance)) < _SAME_DISTANCE:
        return None
    inclination = np.array([one.inclination for one in mergers])
    return _inferred(distance, np.abs(np.cos(inclination)), draws, suggested)


def shells(depths: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """Each depth's shell, which reaches halfway to its neighbours: inner edge, outer edge, and N over the number in it.

    >>> np.array(shells(np.array([100.0, 300, 300, 200]))).tolist()
    [[0.0, 250.0, 250.0, 150.0], [150.0, 300.0, 300.0, 250.0], [4.0, 2.0, 2.0, 4.0]]
    """
    order = np.argsort(depths)
    is_new = np.r_[True, np.diff(np.log(depths[order])) > _SAME_DISTANCE]
    # A draw may begin far out, and the sphere within must not hang on whether one injection was found.
    is_new[1 : int(_INNERMOST_SHARE * len(depths))] = False
    shell = np.empty(len(depths), int)
    shell[order] = np.cumsum(is_new) - 1
    halfway = (depths[order][1:] + depths[order][:-1]) / 2
    edges = np.r_[0, halfway[is_new[1:]], depths.max()]
    return edges[shell], edges[shell + 1], len(depths) / np.bincount(shell)[shell]


def _given_weights(mergers: Sequence[Merger]) -> NDArray[np.float64] | None:
    given = [one.others.get("volume_weight") for one in mergers]
    if all(one is None for one in given):
        return None
    weights = np.array([float(one) if isinstance(one, Real) else np.nan for one in given])
    if not (is_valid := np.isfinite(weights) & (weights > 0)).all():
        log.warning("%s: volume_weight is not a positive number, so all are ignored", mergers[is_valid.argmin()].origin)
        return None
    return weights


def _inferred(distance: NDArray, facing: NDArray, draws: list[_Draw], suggested: _Draw) -> Weights:
    """The draw is the one that leaves depth least correlated with mass. Shells then suit any law of depth."""
    misfits = [_correlation(distance / one.scale, one.chirp_mass) for one in draws]
    best = int(np.argmin(np.add(misfits, [_PREFERENCE * (one is not suggested) for one in draws])))
    draw = draws[best] if misfits[best] <= _DEPENDENT else suggested
    depth = distance / draw.scale
    groups = [np.arange(len(depth))]
    if misfits[best] > _DEPENDENT:
        log.warning(
            "the injections' distances depend on their masses, but not as chirp distances do; "
            "the sensitive distance is taken in groups of mass, and may be biased"
        )
        count = np.clip(len(depth) // _LEAST_IN_GROUP, 1, _MOST_GROUPS)
        groups = np.array_split(np.argsort(draw.chirp_mass), count)
    elif max(misfits[:2]) < _DEPENDENT and draw.chirp_mass.max() > _WIDE_MASS_RANGE * draw.chirp_mass.min():
        log.warning("the injections are too few to show how their distances were drawn; %s is assumed", draw.name)
    elif draw.name != "distance":
        log.info("the injections are taken to be drawn in %s", draw.name)
    if _correlation(depth, facing) > _DEPENDENT:
        log.warning(
            "the injections' distances depend on inclination, as if drawn by SNR; the sensitive distance is biased"
        )
    dilated, euclidean = np.empty((2, len(depth)))
    for rows in groups:
        inner, outer, share = shells(depth[rows])
        for weights, volume in (dilated, cosmology.dilated_volume), (euclidean, cosmology.euclidean_volume):
            weights[rows] = share * (volume(outer * draw.scale[rows]) - volume(inner * draw.scale[rows]))
    return Weights(dilated, euclidean, draw.chirp_mass, draw.is_source_frame, depth)


def _correlation(first: NDArray, second: NDArray) -> float:
    """The size of Spearman's coefficient, in standard deviations of what independent values give."""
    ranks = [stats.rankdata(np.round(np.log(one + 1e-300) / _SAME_DISTANCE)) for one in (first, second)]
    if not all(np.ptp(one) for one in ranks):
        return 0.0
    return float(abs(np.corrcoef(ranks)[0, 1]) * np.sqrt(len(first) - 1))
