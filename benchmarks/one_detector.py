"""Sensitive volume in one detector's real noise, beside PyCBC's, with and without glitches added.

    python benchmarks/one_detector.py FACTORS.h5 FOLDER GLITCHES.tsv [--keep DIR] [--plot FILE.png]

FOLDER is that of real_events.py, at 1024 Hz. GLITCHES.tsv has fits to real glitches, with the columns ifo, f0, gbw,
phase and snr. A threshold is the k-th loudest event of the noise, and of one kind of glitch if that is added. The
volume above it is the sum of SNR⁻³ over the mergers found. The figure is the geometric mean, for k from 3 to 30, of
rpstream's volume over PyCBC's. A half of the files has k up to 15.
"""

import argparse
import csv
import json
import os
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from peers import pycbc_search
from peers.pycbc_search import DURATION, F_HIGH, RATE, SCALE
from scipy import fft
from testbed.drifting import Altered

from rpstream.bank.templates import Bank
from rpstream.bank.waveforms import waveforms
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.strain import open_strain
from rpstream.messages import merger_ns
from rpstream.pipeline.replay import messages_of, replay_nodes
from rpstream.pipeline.settings import Emitter, Settings

FREQUENCIES = np.maximum(fft.rfftfreq(DURATION * RATE, 1 / RATE), 1e-3)
SEARCHES = ("rpstream", "PyCBC")


def merger(rng: np.random.Generator, f_low: float, _: list[dict]) -> tuple[np.ndarray, float]:
    heavier = np.exp(rng.uniform(np.log(18), np.log(140)))
    source = Bank.of(
        heavier, np.clip(heavier * rng.uniform(0.4, 0.9), 9, 95), *rng.uniform(-0.4, 0.4, 2), f_low, "IMRPhenomXAS"
    )
    shape, band = np.zeros(len(FREQUENCIES), complex), f_low <= FREQUENCIES
    shape[band] = next(waveforms(source))(FREQUENCIES[band]) * np.minimum((FREQUENCIES[band] - f_low) / 2, 1)
    return shape * np.exp(2j * np.pi * rng.uniform()), 4.5 * (16 / 4.5) ** rng.uniform()


def fitted_glitch(rng: np.random.Generator, _: float, fits: list[dict]) -> tuple[np.ndarray, float]:
    fit = fits[rng.integers(len(fits))]
    f0, gbw, phase, snr = (float(fit[name]) for name in ("f0", "gbw", "phase", "snr"))
    return np.exp(1j * phase - gbw / 2 * np.log(FREQUENCIES / f0) ** 2), snr


def sine_gaussian(rng: np.random.Generator, *_: object) -> tuple[np.ndarray, float]:
    f0, quality, snr = np.exp(rng.uniform(np.log([30, 3, 7]), np.log([300, 40, 60])))
    return np.exp(2j * np.pi * rng.uniform() - (quality * (FREQUENCIES / f0 - 1)) ** 2 / 2), snr


def arch(rng: np.random.Generator, *_: object) -> tuple[np.ndarray, float]:
    """Light scattered from a surface that swings once, so that its frequency rises to a top and falls again."""
    length, top = rng.uniform(1, 4), rng.uniform(25, 60)
    swing = np.pi * fft.fftfreq(DURATION * RATE, 1 / DURATION) / length
    height = np.clip(3 * np.cos(swing), 0, 1) ** 2 * (np.abs(swing) < np.pi / 2)
    return fft.rfft(height * np.sin(2 * top * length * np.sin(swing) + rng.uniform(0, 7))), 8 * 7.5 ** rng.uniform()


# What is added to each copy of a file, the seconds between two of them, and how near an event must be to count for it.
GLITCHES = {
    "blips, tomtes and koi fish": (fitted_glitch, 24, 1),
    "sine-Gaussians": (sine_gaussian, 24, 1),
    "arches": (arch, 24, 2.5),
}
COPIES = [*GLITCHES.items(), *[("mergers", (merger, 12, 0.15))] * 4]


@cache
def _prepared(factor_file: Path, for_pycbc: bool) -> object:
    factors = read_factors(factor_file)
    return pycbc_search.Search(factors.bank, factors.f_low) if for_pycbc else factors


def search_file(options: argparse.Namespace, known: list[float], fits: list[dict], path: Path) -> dict:
    """For each search and kind, the statistics found; for mergers, with their SNRs."""
    (archive,), factors = open_strain([path]), _prepared(options.factors, False)
    samples, start = archive.read(archive.start, archive.stop), archive.start // RATE
    seconds, psd = len(samples) / RATE, pycbc_search.spectra(samples, factors.f_low)[1].numpy()
    band, fits = (
        (factors.f_low <= FREQUENCIES) & (FREQUENCIES < F_HIGH),
        [fit for fit in fits if fit["ifo"] == archive.ifo],
    )

    def counts(time: float) -> bool:
        return 8 < time < seconds - 4 and all(abs(start + time - other) > 2 for other in known)

    def ours(added: np.ndarray) -> list[tuple[float, float]]:
        strain = Altered(archive, lambda times, values: values + added[np.rint(times * RATE).astype(int)])
        messages = messages_of(replay_nodes(Settings(emitter=Emitter(event_threshold=5)), factors, strain))
        return [(merger_ns(one) / 1e9 - start, one["ranking_snr"]) for one in messages if one["type"] == "event"]

    def theirs(added: np.ndarray, copy: int) -> list[tuple[float, float]]:
        kept = options.keep and options.keep / f"{path.stem}-{copy}.json"
        if kept and kept.exists():
            return json.loads(kept.read_text())
        found = _prepared(options.factors, True).triggers(samples + added)
        if kept:
            kept.write_text(json.dumps(found))
        return found

    results = {name: defaultdict(list) for name in SEARCHES}
    for copy, (kind, (make, spacing, reach)) in enumerate([("noise", (None, np.inf, 0)), *COPIES]):
        rng, spectrum, added = np.random.default_rng([start, *archive.ifo.encode(), copy]), 0 * FREQUENCIES, []
        for time in filter(counts, np.arange(8 + rng.uniform(0, 12), seconds, spacing) if make else []):
            shape, snr = make(rng, factors.f_low, fits)
            shape = shape * np.clip(FREQUENCIES / 5 - 2, 0, 1)
            sigma = np.sqrt(4 / DURATION * np.sum(np.abs(shape[band]) ** 2 / psd[band]))
            spectrum = spectrum + shape * np.exp(-2j * np.pi * FREQUENCIES * time) * snr / sigma
            added.append((time, snr))
        extra = fft.irfft(spectrum)[: len(samples)] * RATE / SCALE
        for name, found in zip(SEARCHES, (ours(extra), theirs(extra, copy)), strict=True):
            events = [(time, rank) for time, rank in found if rank == max(r for t, r in found if abs(t - time) < 1)]
            results[name][kind] += [(rank, 0) for time, rank in events if not make and counts(time)]
            results[name][kind] += [
                (max([0] + [r for t, r in events if abs(t - time) < reach]), snr) for time, snr in added
            ]
    return results


def volumes(files: list[dict], search: str, glitches: str | None, most: int) -> np.ndarray:
    """At the 3rd to the `most`-th loudest threshold."""
    mergers, noise, added = (
        np.reshape([row for one in files for row in one[search][kind]], (-1, 2))
        for kind in ("mergers", "noise", glitches)
    )
    thresholds = np.sort(np.append(noise[:, 0], added[:, 0]))[::-1][2:most]
    return (mergers[:, 0] > thresholds[:, None]) @ mergers[:, 1] ** -3.0


def plot(files: list[dict], path: Path) -> None:
    from matplotlib.figure import Figure

    figure, unit = Figure(figsize=(10, 3), layout="constrained"), volumes(files, "PyCBC", None, 30)[-1]
    for axes, kind in zip(figure.subplots(1, 4, sharey=True), [None, *GLITCHES], strict=True):
        for search in SEARCHES:
            axes.step(range(2, 30), volumes(files, search, kind, 30) / unit, where="post", label=search)
        axes.set(title=f"with {kind}" if kind else "real noise", xlabel="false alarms", ylim=(0, 1.8))
        axes.title.set_size(10)
    figure.axes[0].set_ylabel("sensitive volume, relative")
    figure.axes[0].legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in "factors", "folder", "glitches":
        parser.add_argument(name, type=Path)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="for PyCBC's events, which take most of the time")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    events, fits = (
        list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))
        for path in (options.folder / "events.tsv", options.glitches)
    )
    # GW170608's files have notches, which a Welch PSD cannot follow.
    paths = [
        path
        for path in sorted(options.folder.glob("?-[HL]1_*.hdf5"))
        if int(path.stem.split("-")[-1]) >= 60 and "170608" not in path.name
    ]
    work = partial(
        search_file, options, [float(row["gps"]) for row in events], [fit for fit in fits if float(fit["snr"]) < 100]
    )
    with ProcessPoolExecutor(2) as pool:
        files = list(pool.map(work, paths))
    names = [path.name.split("_", 2)[2].split("-")[0] for path in paths]
    halves = [
        [one for one, name in zip(files, names, strict=True) if sorted(set(names)).index(name) % 2 == half]
        for half in (0, 1)
    ]
    count = sum(len(one["PyCBC"]["mergers"]) for one in files)
    print(f"{len(files)} files and {count} mergers; all files, even events, odd events")
    for kind in None, *GLITCHES:
        ratios = [
            volumes(part, "rpstream", kind, most) / volumes(part, "PyCBC", kind, most)
            for part, most in zip([files, *halves], (30, 15, 15), strict=True)
        ]
        print(f"  {kind or 'noise alone':28}", *(f"{np.exp(np.mean(np.log(ratio))):6.2f}" for ratio in ratios))
    if options.plot:
        plot(files, options.plot)


if __name__ == "__main__":
    main()
