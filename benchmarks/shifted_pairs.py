"""False-alarm rates and sensitive volume of a network in real noise, with H1's files set beside other times' L1 files.

    python benchmarks/shifted_pairs.py FACTORS.h5 FOLDER [--against COMMAND] [--gaussian] [--ifos H1 L1 V1]

FOLDER is that of real_events.py. Each network is two minutes of noise from different days, in a replay of its own, and
the times of the catalogue's events are not counted. Each shift turns the other detectors' order by one more file.
COMMAND is another release of rpstream, which is run on the same strain.
"""

import argparse
import csv
import json
import shlex
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
from testbed import harness
from testbed.false_alarms import chance

from rpstream.elements.sources.archive import ArchiveSource
from rpstream.injections.signals import Merger
from rpstream.io.strain import open_strain
from rpstream.io.strain.injected import Injected
from rpstream.messages import merger_ns
from rpstream.noise.simulation import ColouredNoise

RATE, SECONDS, SPACING = 1024, 120, 10
RATES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4)


class Stretch:
    """SECONDS of real or simulated noise, moved to START."""

    sample_rate, segments = RATE, ((harness.START * RATE, (harness.START + SECONDS) * RATE),)

    def __init__(self, path: Path, events: list[float], gaussian: bool) -> None:
        (archive,) = open_strain([path])
        self.ifo, self.psd = archive.ifo, ArchiveSource(archive).first_psd(20, 128)
        self.range = self.psd.neutron_star_range(20, 400)
        self.samples = archive.read(archive.start, archive.start + SECONDS * RATE)
        self.blanked = [time - archive.start / RATE for time in events if archive.start < time * RATE < archive.stop]
        if gaussian:
            self.samples = ColouredNoise(self.psd, 0, 0, self.ifo, RATE).read(
                archive.start, archive.start + SECONDS * RATE
            )

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.samples[start - harness.START * RATE : stop - harness.START * RATE].copy()


def population(rng: np.random.Generator, reach: float) -> dict[Merger, float]:
    """Black holes with their shares of the volume, out to where a neutron-star range of `reach` makes them faint."""
    mergers = {}
    for second in range(12, SECONDS - 4, SPACING):
        mass1 = np.exp(rng.uniform(np.log(16), np.log(110)))
        mass2, (spin1, spin2) = max(9, mass1 * rng.uniform(0.35, 1)), rng.uniform(-0.5, 0.5, 2)
        farthest = reach * 22 * (min(mass1 + mass2, 110) / 60) ** 0.6
        sky = rng.uniform(0, 2 * np.pi), np.arcsin(rng.uniform(-1, 1)), np.arccos(rng.uniform(-1, 1))
        angles = rng.uniform(0, 2 * np.pi, 2)
        time_ns = harness.START * 10**9 + round((second + rng.uniform()) * 1e9)
        share = rng.uniform(0.25, 1)
        spins = (0, 0, spin1, 0, 0, spin2)
        mergers[Merger(time_ns, mass1, mass2, share * farthest, *sky, *angles, spins, approximant="IMRPhenomXAS")] = (
            share**2
        )
    return mergers


def candidates(command: list[str], factors: Path, stretches: list[Stretch], mergers: list[Merger]) -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        for stretch in stretches:
            with h5py.File(Path(folder, f"{stretch.ifo}.hdf5"), "w") as file:
                file["meta/Detector"], file["strain/Strain"] = (
                    stretch.ifo,
                    Injected(stretch, mergers).read(*stretch.segments[0]),
                )
                file["strain/Strain"].attrs.update(Xstart=harness.START, Xspacing=1 / RATE)
        flags = ["--factors", factors, "--max-far", str(RATES[0]), "--stride", "2", "--json"]
        lines = subprocess.run(
            [*command, "replay", folder, *flags], capture_output=True, check=True
        ).stdout.splitlines()
    found = [
        one | {"time": merger_ns(one) / 1e9 - harness.START}
        for one in map(json.loads, lines)
        if one["type"] == "candidate"
    ]
    return [one for one in found if is_clear(one["time"], stretches)]


def is_clear(time: float, stretches: list[Stretch]) -> bool:
    return all(abs(time - other) > 2 for stretch in stretches for other in stretch.blanked)


def measure(command: list[str], factors: Path, networks: list[list[Stretch]], injected: int) -> dict[float, float]:
    """Prints the counts in noise, and returns the volume at each false-alarm rate."""

    def found_rates(number: int) -> list[tuple[float, float]]:
        stretches = networks[number % len(networks)]
        mergers = population(np.random.default_rng(number), float(np.hypot.reduce([one.range for one in stretches])))
        found, times = (
            candidates(command, factors, stretches, list(mergers)),
            [one.time_ns / 1e9 - harness.START for one in mergers],
        )
        return [
            (mergers[merger], min((one["far"] for one in found if abs(one["time"] - time) < 0.15), default=1))
            for merger, time in zip(mergers, times, strict=True)
            if is_clear(time, stretches)
        ]

    with ThreadPoolExecutor(2) as pool:
        noise = [
            one for found in pool.map(lambda one: candidates(command, factors, one, []), networks) for one in found
        ]
        weights, fars = np.transpose([one for found in pool.map(found_rates, range(injected)) for one in found])
    seconds = sum(is_clear(time, stretches) for stretches in networks for time in np.arange(2.5, SECONDS))
    print(f"{shlex.join(command)}: {seconds} s of noise, {len(fars)} injections")
    for rate in RATES:
        pairs, singles = (
            sum(one["far"] <= rate and one["single_detector"] == alone for one in noise) for alone in (False, True)
        )
        print(
            f"  below {rate:.0e} Hz: {rate * seconds:5.1f} expected; "
            f"{pairs} coincident (p = {chance(pairs, rate * seconds):.2f}), {singles} single; "
            f"{np.sum(fars <= rate)} injections found",
            flush=True,
        )
    return {rate: float(weights @ (fars <= rate)) for rate in RATES}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("factors", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--against", metavar="COMMAND")
    parser.add_argument("--gaussian", action="store_true", help="simulate noise with each file's PSD")
    parser.add_argument("--ifos", nargs="+", default=["H1", "L1"])
    parser.add_argument("--shifts", type=int, default=5)
    parser.add_argument("--injected", type=int, default=48, metavar="N", help="networks that get injections")
    options = parser.parse_args()
    with (options.folder / "events.tsv").open() as table:
        events = [float(row["gps"]) for row in csv.DictReader(table, delimiter="\t")]
    files = [sorted(options.folder.glob(f"?-{ifo}_*-1[2-9]?.hdf5")) for ifo in options.ifos]
    stretches = [[Stretch(path, events, options.gaussian) for path in paths] for paths in files]
    networks = [
        [own[(place + shift * number) % len(own)] for number, own in enumerate(stretches)]
        for shift in range(2, 2 + options.shifts)
        for place in range(len(stretches[0]))
    ]
    ours = measure(harness.RPSTREAM, options.factors, networks, options.injected)
    if options.against:
        theirs = measure(shlex.split(options.against), options.factors, networks, options.injected)
        print(
            "volume over that release's:",
            *(f"{ours[rate] / theirs[rate]:.2f} at {rate:.0e} Hz;" for rate in RATES if theirs[rate]),
        )


if __name__ == "__main__":
    main()
