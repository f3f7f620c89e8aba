"""Sensitive distances in the MLGWSC-1 challenge: python benchmarks/mlgwsc.py CHALLENGE FACTORS.h5 WORK NAME...

CHALLENGE holds the challenge's scripts, and for each NAME what generate_data.py wrote: injNAME.hdf, fgNAME.hdf with the
signals and bgNAME.hdf without. Both files are searched, and evaluate.py scores the candidates of the first. They are
judged twice: by the time slides of the signal-free file, and by the FARs that their own search reports.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
from testbed.harness import RPSTREAM

import rpstream

MONTH = 30 * 86400
RATES = np.array([1000, 100, 10, 1]) / MONTH
COUNTED_RATES = 1e-3, 3e-4, 1e-4, 3e-5, 1e-5
TOLERANCE = 0.2  # seconds between a candidate and its injection
# The scorer's distance goes as D / M^(5/6), for the largest distance and chirp mass drawn. These are a month's.
MONTH_SCALE = 6815 / 43.45 ** (5 / 6)


def search(strain: Path, options: argparse.Namespace) -> rpstream.Results:
    output = options.work / strain.stem
    pipeline = options.work / "pipeline.toml"
    pipeline.write_text("coincidence.estimates.enabled = false\n")
    flags = ["--factors", options.factors, "--pipeline", pipeline, "-o", output, *options.flags]
    subprocess.run([*RPSTREAM, "search", strain, *flags], check=True, stdout=subprocess.DEVNULL)
    return rpstream.read_results(output)


def write_events(path: Path, times: np.ndarray, fars: np.ndarray) -> Path:
    with h5py.File(path, "w") as file:
        file["time"], file["stat"], file["var"] = times, -np.log(fars), np.full(len(times), TOLERANCE)
    return path


def volumes(name: str, times: np.ndarray, fars: np.ndarray, options: argparse.Namespace) -> np.ndarray:
    """(value and error, rate), in Mpc³. The scorer gives a volume for each false event, so RATES are given as such."""
    injections, score = options.challenge / f"inj{name}.hdf", options.work / "score.hdf"
    arguments = {
        "--injection-file": injections,
        "--foreground-files": options.challenge / f"fg{name}.hdf",
        "--foreground-events": write_events(options.work / "found.hdf", times, fars),
        "--background-events": write_events(options.work / "false.hdf", np.zeros(len(RATES)), RATES),
        "--output-file": score,
    }
    flags = [word for pair in arguments.items() for word in pair]
    subprocess.run([sys.executable, options.challenge / "evaluate.py", *flags, "--force"], check=True)
    with h5py.File(score) as scored, h5py.File(injections) as drawn:
        scale = MONTH_SCALE * drawn["mchirp"][:].max() ** (5 / 6) / drawn["distance"][:].max()
        return scale**3 * np.array([scored["sensitive-volume"], scored["sensitive-volume-error"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to `rpstream search`.")
    for name in ("challenge", "factors", "work"):
        parser.add_argument(name, type=Path)
    parser.add_argument("names", nargs="+")
    options, options.flags = parser.parse_known_args()
    options.work.mkdir(exist_ok=True)

    seconds, false_fars, scores = [], [], {"signal-free slides": [], "own FARs": []}
    for name in options.names:
        quiet, loud = (search(options.challenge / f"{kind}{name}.hdf", options) for kind in ("bg", "fg"))
        seconds.append(quiet.background.meta["seconds"])
        false_fars += list(quiet.candidates["far"])
        found, curve = loud.candidates, np.sort(quiet.background.as_array(), order="statistic")
        by_slides = np.exp(np.interp(found["statistic"], curve["statistic"], np.log(curve["far"])))
        scores["signal-free slides"].append(volumes(name, found["gps"], by_slides, options))
        scores["own FARs"].append(volumes(name, found["gps"], found["far"], options))

    weights = np.divide(seconds, sum(seconds))[:, None]
    print(f"{sum(seconds):.0f} s. Mpc at false alarms a month of", *np.round(RATES * MONTH).astype(int))
    for label, parts in scores.items():
        values, errors = np.moveaxis(parts, 1, 0)
        volume, error = (weights * values).sum(0), np.linalg.norm(weights * errors, axis=0)
        distances = (3 * volume / (4 * np.pi)) ** (1 / 3)
        print(f"{label:20}", *(f"{d:.0f} ± {d * e / 3:.0f}" for d, e in zip(distances, error / volume, strict=True)))
    for rate in COUNTED_RATES:
        count = np.count_nonzero(np.less_equal(false_fars, rate))
        print(f"signal-free, at most {rate:g} Hz: {count}, where {rate * sum(seconds):.1f} are expected")


if __name__ == "__main__":
    main()
