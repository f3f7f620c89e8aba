"""Bring the backgrounds that earlier releases saved up to date. Every count and every second is kept."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rpstream.coincidence.background import Histogram
from rpstream.coincidence.noise_model import LEVEL, NoiseCounts, NoiseModel
from rpstream.coincidence.statistic import LOG_SIGNALS, Statistic

OLD_LEVELS = -20.0 + 0.025 * np.arange(2**14)
"""Where the bins of versions 1 and 2 begin."""

_OLD_TAIL_FROM = 7.0
_OLD_PAIR_DENSITY = 3 / (
    0.03 * math.pi / 2
)  # The unit of the old one: two detectors' volume, over 30 ms and any angle.
_LEAST_SQUARED_SNR = 30.0


def from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """Pairs are on the scale of version 2. Lone events were counted by ρ²/2 up to 7, and then by 7ρ - 24.5."""
    ranks = np.where(OLD_LEVELS < 24.5, np.sqrt(2 * np.maximum(OLD_LEVELS, 0)), OLD_LEVELS / 7 + 3.5)
    for page in state["background"]["pages"]:
        for ifo in page.keys() & state["rates"].keys():
            bins = np.searchsorted(OLD_LEVELS, ranks, "right") - 1
            page[ifo]["counts"] = np.bincount(bins, page[ifo]["counts"], len(OLD_LEVELS))
    return state | {"version": 2, "noise": {ifo: {"counts": counts} for ifo, counts in state["rates"].items()}}


def from_version_2(state: dict[str, Any], statistic: Statistic) -> dict[str, Any]:
    """Pairs had the same statistic without its slowly changing terms, and lone events were counted by their rank."""
    pages: list[dict[str, Any]] = []
    for page in state["background"]["pages"]:
        pages.append({})
        for name, tally in page.items():
            values = _lone_statistics(statistic) if name in state["noise"] else _pair_statistics(statistic)
            pages[-1][name] = vars(Histogram.of(tally["seconds"], values, tally["counts"]))
    noise = {}
    for ifo, old in state["noise"].items():
        seconds = sum(page[ifo]["seconds"] for page in state["background"]["pages"] if ifo in page)
        noise[ifo] = _noise(old, seconds, statistic)
    return state | {
        "version": 3,
        "background": {"number": state["background"]["number"], "pages": pages},
        "noise": noise,
    }


def _pair_statistics(statistic: Statistic) -> NDArray[np.float64]:
    """Of OLD_LEVELS, which were about half the network's SNR², for two equally loud triggers."""
    squared_snr = np.maximum(2 * OLD_LEVELS, _LEAST_SQUARED_SNR)
    mean_density = float(statistic.regions.rates.mean()) * math.exp(LEVEL**2 / 2)
    constant = LOG_SIGNALS + math.log(_OLD_PAIR_DENSITY / len(statistic.binaries) / mean_density**2)
    return OLD_LEVELS + constant - 2.5 * np.log(squared_snr) - np.log(squared_snr / 2)


def _lone_statistics(statistic: Statistic) -> NDArray[np.float32]:
    """Of OLD_LEVELS as ranks, in a template of ordinary prior."""
    snr = np.maximum(OLD_LEVELS, 1)
    rows = np.full(len(snr), np.abs(statistic.bank.log_weights).argmin())
    surprise = -NoiseModel(statistic.regions, NoiseCounts.none(statistic.regions)).log_density(rows, snr)
    return np.maximum.accumulate(
        statistic.lone({"template_id": rows, "reach": snr**0, "snr": snr, "surprise": surprise})
    )


def _noise(old: dict[str, Any], seconds: float, statistic: Statistic) -> dict[str, Any]:
    """Only the regions' rates relative to each other were known. Each region's tail becomes one heavy glitch."""
    regions, templates = statistic.regions, np.asarray(old["counts"], np.float32)
    seen, usual = np.bincount(regions.numbers, templates), np.bincount(regions.numbers, regions.rates)
    sums = np.asarray(old.get("sums", np.zeros(0)), float)
    _, core, core_excess, tail, tail_excess = sums if sums.shape == (5, regions.count) else np.zeros((5, regions.count))
    excess = seen * np.divide(core_excess, core, out=np.ones(regions.count), where=core > 0)
    counts = vars(NoiseCounts.none(regions)) | {"templates": templates}
    counts["regions"] = np.array([seen, seen.sum() * usual / usual.sum(), excess])

    numbers, members = np.unique(regions.numbers, return_index=True)
    numbers, members = numbers[tail[numbers] > 0], members[tail[numbers] > 0]
    snrs = _OLD_TAIL_FROM + tail_excess[numbers] / tail[numbers]
    glitches = {"time_ns": 0 * members, "template_id": members, "clean_snr": snrs, "weight": tail[numbers]}
    return {"counts": counts, "glitches": glitches, "seconds": seconds}
