"""The share of injections found at a fixed false-alarm rate, against k, for each projector."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from rpstream.bank.templates import Bank
from rpstream.elements.buffers import Correlations, FactorShard, Whitened, WhitenedHistory
from rpstream.elements.correlator import Correlator
from rpstream.elements.projector import Projector
from rpstream.factors.factorize import factorize
from rpstream.factors.fitting import AnyShard, Usage, fit_factors, history_needed
from rpstream.factors.model import Factors, Recipe
from rpstream.factors.projection import KINDS, RandomProjection, there_and_back
from rpstream.factors.tiling import Tiler
from rpstream.kernels.reconstruction import SNR_RATE
from rpstream.noise.conditioning import RATE, Conditioning
from rpstream.noise.curves import design_curve
from rpstream.noise.whitening import WhiteningFilter
from rpstream.studies.banks import CURVE, F_LOW, Setup
from rpstream.studies.results import Result

SNR = 8
FALSE_ALARM_RATE = 0.01
"""Seconds of noise, for each second, in which one template's SNR passes the threshold."""

_STRIDE = 8
_NEAR = 8  # samples from an injection within which its peak counts


def run(setup: Setup) -> Result:
    mass, seconds, span = (8, 4, 4000) if setup.full else (11, 2, 800)
    bank, psd = Bank.of(mass, mass).resolved(F_LOW), design_curve(CURVE)
    factors = Factors(bank, psd, Recipe(), list(factorize(bank, psd, Recipe())))
    whitening, (group,) = WhiteningFilter(Conditioning(RATE, F_LOW), psd), factors.groups
    template = Tiler(whitening, _STRIDE).whole(group.surrogates, group.nodes, group.tracks, seconds)[0]
    template *= np.sqrt(2) / np.linalg.norm(template)
    length, rng = len(template), np.random.default_rng([setup.seed, 1])
    noise = rng.standard_normal(span * RATE, np.float32)
    phases = np.exp(2j * np.pi * rng.random((span // seconds, 1)))
    injected = (rng.standard_normal(len(noise)) + SNR * (phases * template).real.ravel()).astype(np.float32)
    peaks = np.arange(1, len(phases))[:, None] * seconds * SNR_RATE + np.arange(-_NEAR, _NEAR + 1)

    result = Result(f"{len(peaks)} injections at SNR {SNR}, one template, {FALSE_ALARM_RATE} false alarms a second")

    def measure(name: str, search: Callable[[NDArray], NDArray], kept: float) -> float:
        background, found = search(noise), search(injected)[peaks]
        threshold = np.quantile(np.abs(background).reshape(span, -1).max(axis=1), 1 - FALSE_ALARM_RATE)
        at_injections = found[:, _NEAR] * phases[:-1, 0].conj()
        result.add(f"{name}: SNR", abs(at_injections.mean()) * np.sqrt(2) / background.std(), SNR * kept)
        result.add(f"{name}: share found", np.mean(np.abs(found).max(axis=1) > threshold))
        return result.rows[-1].measured

    (axes,) = result.panels((f"k, of Ns = {length}", "share found"))
    axes.axhline(measure("direct", partial(_filtered, template), 1), color="black", linestyle=":", label="direct")
    (shard,) = fit_factors(factors, whitening, Usage(_STRIDE)).shards
    found = measure("tiles", partial(_tiled, shard, history_needed(factors, _STRIDE)), 1)
    # Tiles are padded for the stride, so their k is quoted at the usual one.
    real_numbers = fit_factors(factors, whitening, Usage(1)).shards[0].tiles.values.size
    result.add("tiles: k, in real numbers at a 1 s stride", real_numbers)
    axes.plot(real_numbers, found, "k*", markersize=12, label="tiles")
    dimensions = [length // divisor for divisor in ((64, 16, 8, 4, 2, 1) if setup.full else (32, 8, 2))]
    for kind in KINDS:
        shares = []
        for dimension in dimensions:
            projection = RandomProjection(kind, length, dimension, setup.seed)
            # Filtering with hΩΩᵀ gives the same numbers as sketching every window, k times sooner.
            search = partial(_filtered, there_and_back(projection, template)[1])
            shares.append(measure(f"{kind}, k = {dimension}", search, projection.snr_kept))
        axes.semilogx(dimensions, shares, "o-", label=kind)
    return result


def _filtered(template: NDArray, data: NDArray) -> NDArray:
    """At SNR_RATE, for the template that ends at each time, as the chain has it."""
    return signal.oaconvolve(data, np.append(np.complex64(0), template[::-1].conj()))[: len(data) : RATE // SNR_RATE]


def _tiled(shard: AnyShard, history: int, data: NDArray) -> NDArray:
    projector, correlator = Projector(_STRIDE), Correlator(_STRIDE)
    gains = np.ones(1, np.float32)
    buffers = [
        FactorShard(number=0, tiles=vars(shard.tiles), mixing={}, members=vars(shard.members)),
        WhitenedHistory(samples=np.zeros(history, np.float32), gains=gains),
        *(Whitened(samples=stride, gains=gains) for stride in data.reshape(-1, _STRIDE * RATE)),
    ]
    outputs = (out for buffer in buffers for one in projector.process(buffer) for out in correlator.process(one))
    return np.concatenate([out.series[0] for out in outputs if isinstance(out, Correlations)])
