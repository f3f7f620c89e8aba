"""Check the estimates of masses, distance and sky position against simulated signals, BAYESTAR and published results.

    python benchmarks/estimates.py simulated [--signals 200] [--bayestar 20] [--seed 0] [--plot pp.png]
    python benchmarks/estimates.py events FACTORS.h5 POSTERIORS STRAIN_FOLDER...
    python benchmarks/estimates.py gw170817 FACTORS.h5 STRAIN_FILE...

Set OMP_NUM_THREADS=1. The times are those of one core, from the records to the message and its files.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.utils import data, iers
from ligo.skymap import bayestar, postprocess
from ligo.skymap.io import events, read_sky_map
from matplotlib.figure import Figure
from scipy import stats
from testbed.whitened_signals import F_LOW, Observation, Source, draw_source, nearby_template, observe

from rpstream.estimates.sampler import estimate
from rpstream.io.results.coinc_file import write_coinc
from rpstream.io.results.estimate_files import write_estimate
from rpstream.times import NS_PER_SECOND, utc

CHIRP_MASSES = {"BNS": (1.0, 1.7), "NSBH": (2.0, 4.0), "light BBH": (5, 15), "BBH": (15, 45), "heavy BBH": (45, 110)}
NETWORKS = ("H1", "L1"), ("H1", "L1", "V1")
LEAST_SNR = 10.0  # as the search measured it. A cut on the data leaves a P-P plot straight; one on the source does not.
LEAST_OPTIMAL_SNR = 6.5  # Noise hardly ever lifts a fainter signal to LEAST_SNR.
NGC_4993 = SkyCoord(197.4488, -23.3839, unit="deg")


@dataclass
class Trial:
    kind: str
    levels: dict[str, float]  # the posterior probability below the truth
    area: float
    seconds: float
    effective: float
    bayestar: tuple[float, float, float] | None = None  # area, seconds and the level of the true position


def crossmatch(sky_map: Table, position: SkyCoord) -> postprocess.CrossmatchResult:
    """Without the distances, which would take seconds."""
    return postprocess.crossmatch(sky_map[["UNIQ", "PROBDENSITY"]], position, contours=[0.9])


def found_signal(kind: str, ifos: tuple[str, ...], rng: np.random.Generator) -> tuple[Source, Observation]:
    while True:
        source = draw_source(CHIRP_MASSES[kind], ifos, LEAST_OPTIMAL_SNR, rng)
        observation = observe(source, ifos, nearby_template(source, rng), rng)
        if observation.candidate["snr"] >= LEAST_SNR:
            return source, observation


def trial(number: int, seed: int, with_bayestar: bool, folder: Path) -> Trial:
    kind, ifos = list(CHIRP_MASSES)[number % len(CHIRP_MASSES)], NETWORKS[number % len(NETWORKS)]
    source, seen = found_signal(kind, ifos, np.random.default_rng([seed, number]))
    if not number:  # A search warms its worker up too.
        write_estimate(folder, estimate(seen.candidate, seen.records, seen.factors))
    began = time.process_time()
    posterior = estimate(seen.candidate, seen.records, seen.factors)
    message = write_estimate(folder, posterior)
    seconds = time.process_time() - began

    binary, samples, (lightest, heaviest) = source.binary, posterior.samples, CHIRP_MASSES[kind]
    truths = {"chirp_mass": binary.chirp_mass, "mass_ratio": binary.mass_ratio, "chi_eff": binary.effective_spin}
    truths |= {"distance": source.distance, "inclination": source.inclination}
    # The signals come from a slice of the prior, so the posterior is cut to the same slice.
    kept = (samples["chirp_mass"] >= lightest) & (samples["chirp_mass"] <= heaviest)
    levels = {name: float(np.mean(samples[name][kept] < truth)) for name, truth in truths.items()}
    position = SkyCoord(source.ra, source.dec, unit="rad")
    levels["sky"] = crossmatch(read_sky_map(message["sky_map_file"], moc=True), position).searched_prob
    result = Trial(kind, levels, message["sky_area"], seconds, message["effective_samples"])
    if with_bayestar:
        result.bayestar = localize(seen, position, folder / "coinc.xml")
    return result


def localize(seen: Observation, position: SkyCoord, path: Path) -> tuple[float, float, float]:
    write_coinc(path, seen.candidate)
    (event,) = events.open(str(path), str(path)).values()
    waveform = seen.candidate["approximant"].replace("TaylorF2", "TaylorF2threePointFivePN")
    began = time.process_time()
    sky_map = bayestar.localize(event, waveform, f_low=F_LOW)
    seconds = time.process_time() - began
    match = crossmatch(sky_map, position)
    return match.contour_areas[0], seconds, match.searched_prob


def simulated(signals: int, with_bayestar: int, seed: int, plot: Path | None) -> None:
    trials = []
    with tempfile.TemporaryDirectory() as folder:
        for number in range(signals):
            trials.append(one := trial(number, seed, number < with_bayestar, Path(folder)))
            text = f"{number:3} {one.kind:9} {one.seconds:4.2f} s, {one.effective:4.0f} effective, {one.area:6.0f} deg²"
            text += ", levels " + " ".join(f"{level:.3f}" for level in one.levels.values())
            theirs = "; BAYESTAR {:.0f} deg², {:.1f} s, level {:.3f}".format(*one.bayestar) if one.bayestar else ""
            print(text + theirs, flush=True)
    levels = {name: [one.levels[name] for one in trials] for name in trials[0].levels}
    for name, values in levels.items():
        print(f"{name:12} Kolmogorov-Smirnov p = {stats.kstest(values, 'uniform').pvalue:.3f}")
    for kind in CHIRP_MASSES:
        if seconds := [one.seconds for one in trials if one.kind == kind]:
            print(f"{kind:12} median {np.median(seconds):.2f} s, longest {max(seconds):.2f} s")
    print(f"fewest effective samples: {min(one.effective for one in trials):.0f}")
    if compared := [(one.area, one.seconds, *one.bayestar[:2]) for one in trials if one.bayestar]:
        area, seconds, their_area, their_seconds = np.median(compared, axis=0)
        ratio = np.median([one[0] / one[2] for one in compared])
        print(
            f"median 90% area of {len(compared)}: {area:.0f} deg², BAYESTAR {their_area:.0f}; median ratio {ratio:.2f}"
        )
        print(f"median time: {seconds:.2f} s, BAYESTAR {their_seconds:.1f} s")
    if plot:
        axes = (figure := Figure((5, 5))).subplots()
        axes.plot([0, 1], [0, 1], color="grey")
        for name, values in levels.items():
            axes.ecdf(values, label=name)
        axes.set(xlabel="credible level", ylabel="share of signals within it")
        axes.legend()
        figure.savefig(plot)


def replayed(factors: Path, files: list[Path], folder: str) -> dict | None:
    """The estimate of the best candidate."""
    command = [sys.executable, "-m", "rpstream", "replay", *files, "--factors", factors, "--coincs", folder, "--json"]
    messages = list(map(json.loads, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()))
    estimates = {one["candidate"]: one for one in messages if one["type"] == "estimate"}
    candidates = [one for one in messages if one["type"] == "candidate"]
    best = min(candidates, key=lambda one: (one["far"], -one["statistic"]), default=None)
    return best and estimates.get(best["id"])


def files_of(event: str, folders: list[Path]) -> list[Path]:
    """Each detector's longest file of the day that the event is named after."""
    found = defaultdict(list)
    for path in sorted(path for folder in folders for path in folder.iterdir()):
        named = re.match(r"[A-Z]-([A-Z]\d)_.*-(\d{10})-(\d+)\.", path.name)
        if named and utc(int(named[2]) * NS_PER_SECOND)[2:10].replace("-", "") == event[2:8]:
            found[named[1]].append((int(named[3]), path))
    return [max(files)[1] for files in found.values()]


def comparisons(ours: dict, published: np.ndarray) -> Iterator[tuple[str, bool]]:
    mass1, mass2 = published["mass1"], published["mass2"]
    chirp_mass = (mass1 * mass2) ** 0.6 / (mass1 + mass2) ** 0.2
    for name in "chirp_mass", "chi_eff", "distance":
        low, middle, high = np.quantile(chirp_mass if name == "chirp_mass" else published[name], [0.05, 0.5, 0.95])
        width = (ours[name][2] - ours[name][0]) / (high - low)
        text = "{:10} ours {:8.2f} {:8.2f} {:8.2f}".format(name, *ours[name])
        text += f"   published {low:8.2f} {middle:8.2f} {high:8.2f}   {width:.2f} as wide"
        yield text, ours[name][0] <= middle <= ours[name][2] and width < 2


def real_events(factors: Path, posteriors: Path, folders: list[Path]) -> None:
    for path in sorted(posteriors.glob("GW*.tsv*")):
        event = path.name.partition(".")[0]
        with tempfile.TemporaryDirectory() as folder:
            ours = (files := files_of(event, folders)) and replayed(factors, files, folder)
        if not ours:
            print(f"{event}: FAILED, with no {'estimate' if files else 'strain'}")
            continue
        print(
            f"{event}: {ours['candidate']}, SNR {ours['snr']:.1f}, {ours['sky_area']:.0f} deg²",
            *ours["warnings"],
            sep="; ",
        )
        for text, agrees in comparisons(ours, np.genfromtxt(path, names=True)):
            print(f"  {text}{'' if agrees else '   FAILED'}", flush=True)


def gw170817(factors: Path, files: list[Path]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        if not (ours := replayed(factors, files, folder)):
            sys.exit("no estimate")
        match = crossmatch(read_sky_map(ours["sky_map_file"], moc=True), NGC_4993)
    print(json.dumps(ours, indent=1))
    print(f"NGC 4993 lies at the {match.searched_prob:.0%} level; HasNS {ours['HasNS']:.3f}")


if __name__ == "__main__":
    data.conf.allow_internet = iers.conf.auto_download = False
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    (command := commands.add_parser("simulated")).set_defaults(run=simulated)
    command.add_argument("--signals", type=int, default=200)
    command.add_argument("--bayestar", type=int, default=20, dest="with_bayestar", help="how many BAYESTAR is given")
    command.add_argument("--seed", type=int, default=0)
    command.add_argument("--plot", type=Path)
    (command := commands.add_parser("events")).set_defaults(run=real_events)
    command.add_argument("factors", type=Path)
    command.add_argument("posteriors", type=Path)
    command.add_argument("folders", type=Path, nargs="+")
    (command := commands.add_parser("gw170817")).set_defaults(run=gw170817)
    command.add_argument("factors", type=Path)
    command.add_argument("files", type=Path, nargs="+")
    arguments = vars(parser.parse_args())
    arguments.pop("run")(**arguments)
