"""rpstream's sensitive volume in real H1 and L1 noise, over that of PyCBC's offline programs.

    python benchmarks/against_pycbc.py NOISE BANK.hdf WORK [--model MODEL.toml] [--jobs 2]

NOISE holds pairs of files around known events, and events.tsv. Both searches get the same strain, vetoes, templates,
prior and injections. Each judges the injections by its own background, from all the strain without them. WORK keeps
every finished step, so a run with another --model or with more --passes repeats none of PyCBC's.
PyCBC needs FFTW (Debian: libfftw3-dev).
"""

import argparse
import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import h5py
import numpy as np
from igwn_segments import segment, segmentlist
from peers import pooled_injections
from peers.pooled_noise import IFOS, Stretch, read_stretches, write_strain
from peers.pycbc_offline import OfflineSearch

from rpstream.bank.prior import prior_weights
from rpstream.injections.found_missed import ONE_A_MONTH
from rpstream.io.banks import read_bank
from rpstream.io.banks.hdf import write_bank
from rpstream.io.injection_writer import write_injections
from rpstream.io.results.search_files import RESULTS
from rpstream.io.results.trigger_reader import trigger_reader
from rpstream.messages import merger_ns
from rpstream.model import default_model
from rpstream.times import NS_PER_SECOND

FARS = {"one a month": ONE_A_MONTH, "one a day": 1 / 86_400}
RESAMPLINGS = 2000
LOWEST_FREQUENCY = 20.0
FREQUENCIES = np.arange(10, 480, 0.25)  # Hz, of the PSD for factorizing
LOUD_SNR = 12


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in "noise", "bank", "work":
        parser.add_argument(name, type=Path)
    parser.add_argument("--model", type=Path, help="rpstream's; the prior and the injections stay those of the default")
    parser.add_argument("--templates", type=int, default=300, help="keep so many, of the highest chirp masses")
    parser.add_argument("--passes", type=int, default=5, help="sets of injections")
    parser.add_argument("--events", nargs="+", help="use only these events' files")
    parser.add_argument("--only", choices=["pycbc"], help="stop after PyCBC's side")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


def claim(work: Path, settings: dict[str, object]) -> None:
    """Steps are skipped by the names of their outputs, so a directory serves only one set of inputs."""
    work.mkdir(parents=True, exist_ok=True)
    if not (path := work / "settings.json").exists():
        path.write_text(json.dumps(settings))
    if json.loads(path.read_text()) != settings:
        sys.exit(f"{path}: this directory was made with other files, --templates or --seed; name a new one")


def shared_bank(options: argparse.Namespace) -> Path:
    """The heaviest templates still cover their masses as well as the whole bank does, which every n-th would not."""
    if not (path := options.work / "bank.hdf").exists():
        bank = read_bank(options.bank).resolved(LOWEST_FREQUENCY, "IMRPhenomD")
        bank = bank[np.argsort(-bank.chirp_mass)[: options.templates]]
        write_bank(path, bank.with_columns(prior_weight=prior_weights(bank, default_model().population)), {})
    return path


def shared_injections(options: argparse.Namespace, bank: Path, stretches: list[Stretch]) -> list[Path]:
    paths, pool = [options.work / f"injections{number}.hdf" for number in range(options.passes)], None
    for number, path in enumerate(paths):
        if not path.exists():
            pool = pool or pooled_injections.Pool(default_model().population, read_bank(bank), options.seed)
            parts = [pool.draw(one, np.random.default_rng([options.seed, number, one.number])) for one in stretches]
            columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            write_injections(path, columns, pooled_injections.SHARED, {})
    return paths


def column(injections: list[Path], name: str) -> np.ndarray:
    parts = []
    for path in injections:
        with h5py.File(path) as file:
            parts.append(file[name][:])
    return np.concatenate(parts)


def run_rpstream(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "rpstream", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


def factorized(work: Path, bank: Path, stretches: list[Stretch]) -> Path:
    if not (path := work / "factors.h5").exists():
        typical = np.median([one.psd(ifo, FREQUENCIES) for one in stretches for ifo in IFOS], axis=0)
        np.savetxt(psd := work / "psd.txt", np.transpose([FREQUENCIES, typical]))
        band = "--f-low", read_bank(bank).f_lower.min(), "--f-high", FREQUENCIES[-1]
        run_rpstream("factorize", bank, "--psd", psd, *band, "--workers", 1, "-o", path)
    return path


def search_with_rpstream(
    options: argparse.Namespace, bank: Path, stretches: list[Stretch], injections: list[Path]
) -> dict[str, np.ndarray]:
    """The columns of `read_outcome`, for all passes."""
    strain, vetoes, output = (options.work / name for name in ("strain", "vetoes.txt", "rpstream"))
    write_strain(strain, stretches)
    unused = [span for one in stretches for span in segmentlist([segment(one.start, one.end)]) - one.live]
    np.savetxt(vetoes, unused, "%.3f")
    flags = ["--factors", factorized(options.work, bank, stretches), "--vetoes", vetoes, "--workers", options.jobs]
    flags += ["--model", options.model] if options.model else []
    parts = []
    for path in injections:
        run_rpstream("search", strain, *flags, "--injections", path, "-o", output)
        parts.append(read_outcome(output / RESULTS))
        np.testing.assert_allclose(parts[-1]["gps"], column([path], "tc"), rtol=0, atol=1e-3)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def read_outcome(path: Path) -> dict[str, np.ndarray]:
    """Each injection's time, optimal network SNR and false-alarm rate in Hz, and whether it was found lone."""
    with trigger_reader(path) as reader:
        messages = defaultdict(list)
        for message in reader.messages():
            messages[message["type"]].append(message)
    injections = messages["injection"]
    lone = {(one["far"], one["snr"]) for one in messages["candidate"] if len(one["ifos"]) == 1}
    days, unsearched = (
        messages["background"][0]["slide_seconds"] / 86_400,
        sum(not one["searched"] for one in injections),
    )
    print(f"rpstream: {days:.0f} days of slides; {unsearched} injections not searched, and so missed", flush=True)
    return {
        "gps": np.array([merger_ns(one) / NS_PER_SECOND for one in injections]),
        "optimal_snr": np.array([one["optimal_snr"] for one in injections], float),
        "far": np.array([one["far"] if one["found"] else np.inf for one in injections]),
        "lone": np.array([(one["far"], one["recovered_snr"]) in lone for one in injections]),
    }


def volume_ratio(found: np.ndarray, files: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
    """The ratio and its error, from resampling the files and then the injections in each.

    `found` is (injection, search): an injection's weight where that search found it, and 0 elsewhere.
    """
    groups, ratios = [found[files == number] for number in np.unique(files)], []
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(RESAMPLINGS):
            chosen = (groups[row] for row in rng.integers(len(groups), size=len(groups)))
            ratios.append(np.divide(*sum(rng.choice(group, len(group)).sum(axis=0) for group in chosen)))
        return np.divide(*found.sum(axis=0)), np.std(ratios)  # NaN if a resampling leaves PyCBC no find


def report(
    ours: dict[str, np.ndarray], theirs: dict[float, np.ndarray], weights: np.ndarray, files: np.ndarray
) -> None:
    rng, loud = np.random.default_rng(0), ours["optimal_snr"] >= LOUD_SNR
    parts = {"all": files >= 0, "even": files % 2 == 0, "odd": files % 2 == 1}
    for label, far in FARS.items():
        fitted_above = max(theirs, key=lambda threshold: weights @ (theirs[threshold] <= far))
        found = np.transpose([ours["far"], theirs[fitted_above]]) <= far
        weighted = found * weights[:, None]
        coincident = weighted.copy()
        coincident[ours["lone"], 0] = 0
        print(f"\nAt {label}; PyCBC does best with its noise fitted above {fitted_above}")
        print("files  pairs  injections  rpstream  PyCBC  ratio of volumes  without lone finds")
        for name, rows in parts.items():
            if rows.any():
                counts = len(set(files[rows])), rows.sum(), *found[rows].sum(axis=0)
                ratios = (
                    "{:.3f} ± {:.3f}".format(*volume_ratio(one[rows], files[rows], rng))
                    for one in (weighted, coincident)
                )
                print("{:5}  {:5}  {:10}  {:8}  {:5}  {:>16}  {:>18}".format(name, *counts, *ratios))
        by_us, by_them = found[loud].sum(axis=0)
        print(f"Of {loud.sum()} above SNR {LOUD_SNR}, rpstream found {by_us} and PyCBC {by_them}")


def main() -> None:
    options = parse_arguments()
    stretches = [one for one in read_stretches(options.noise) if not options.events or one.name in options.events]
    if not stretches:
        sys.exit(f"{options.noise}: no pair of H1 and L1 files is left")
    settings = {"bank": options.bank.name, "templates": options.templates, "seed": options.seed}
    claim(options.work, settings | {"events": [one.name for one in stretches]})
    bank = shared_bank(options)
    chirp_masses, seconds = read_bank(bank).chirp_mass, sum(abs(one.live) for one in stretches)
    print(f"{len(stretches)} pairs of files, {seconds:.0f} s live")
    print(f"{len(chirp_masses)} templates, of chirp mass {chirp_masses.min():.1f} to {chirp_masses.max():.1f}")
    print("Odd:", *(one.name for one in stretches if one.number % 2), flush=True)

    injections = shared_injections(options, bank, stretches)
    theirs = OfflineSearch(options.work / "pycbc", stretches, bank, injections, options.jobs).fars()
    if options.only:
        return
    ours, weights = search_with_rpstream(options, bank, stretches, injections), column(injections, "weight")
    files = np.array([one.number for one in stretches])[np.searchsorted([one.end for one in stretches], ours["gps"])]
    table = ours | {"file": files, "weight": weights} | {f"pycbc_far_{name}": fars for name, fars in theirs.items()}
    np.savetxt(options.work / "outcome.tsv", np.transpose([*table.values()]), "%.13g", "\t", header="\t".join(table))
    report(ours, theirs, weights, files)


if __name__ == "__main__":
    main()
