"""Make the shipped model: python benchmarks/make_model.py DATA WORK

DATA is the folder of the tests' real data. The noise is that of every other event in DATA/noise and of DATA/unbroken,
and simulated noise with a glitch each minute, which is O3's rate: first the real ones of o3a_whitened.h5, and then fits
to others. The model is written to WORK/model.toml. It starts from benchmarks/starting_model.toml.
"""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
from testbed.glitches import add_fitted, coloured, fitted_glitches, lay_clip, real_clips
from testbed.halves import usable_events
from testbed.harness import RPSTREAM

from rpstream.bank.templates import Bank
from rpstream.io.banks import read_bank
from rpstream.io.spectra import read_psd
from rpstream.noise.conditioning import RATE

START, SPACING, FITTED_GLITCHES = 1_300_000_000, 60, 120
SOURCE = (
    "LIGO noise around 12 events of O1 to O3 and 500 s of O3a (gwosc.org, CC BY 4.0), and 9,000 s of simulated noise "
    "with 30 real O3a glitches and 120 fits to others, in classes of the Gravity Spy project and its volunteers. "
    "Half of that time was held out."
)


def write_glitchy_strain(data: Path, path: Path) -> None:
    rng, psd = np.random.default_rng(0), read_psd(str(data / "psd/aLIGO_O4_high_asd.txt"))
    clips, fits = (
        [clip for _, clip in real_clips(data / "glitches/o3a_whitened.h5")],
        fitted_glitches(data / "glitches/o3_fits.tsv", rng),
    )
    times = SPACING * (rng.permutation(len(clips) + FITTED_GLITCHES) + rng.uniform(0.3, 0.7))
    white = rng.standard_normal(len(times) * SPACING * RATE)
    for clip, time in zip(clips, times, strict=False):
        lay_clip(white, clip, time)
    for time in times[len(clips) :]:
        add_fitted(white, psd, time, **next(fits))
    with h5py.File(path, "w") as file:
        file["meta/Detector"], file["strain/Strain"] = "L1", coloured(white, psd, "L1", START).pieces[0]
        file["strain/Strain"].attrs.update(Xstart=START, Xspacing=1 / RATE)


def write_bank(data: Path, work: Path) -> None:
    """Chirp masses from 0.9 to 290."""
    run("bank", "--mass1", 100, 450, "--mass2", 50, 250, "--spin", 0.8, "--f-low", 15, "-o", work / "heaviest.hdf")
    light = read_bank(data / "banks/H1L1-SMALL_TEST_BANK-1129383017-1371600.hdf")[::4].with_columns(f_lower=30.0)
    bank = Bank.joined([light, read_bank(data / "benchmark/heavy.hdf"), read_bank(work / "heaviest.hdf")])
    with h5py.File(work / "bank.hdf", "w") as file:
        file.update({name: bank.column(name) for name in ("mass1", "mass2", "spin1z", "spin2z", "f_lower")})


def run(*arguments: object) -> None:
    subprocess.run([*RPSTREAM, *map(str, arguments)], check=True)


def main(data: Path, work: Path) -> None:
    work.mkdir(exist_ok=True)
    events = usable_events(data / "noise")
    (work / "events.txt").write_text("".join(f"{float(row['gps']) - 2} {float(row['gps']) + 2}\n" for row in events))
    even = [row["event"] for row in events[::2]]
    strain = [path for name in even for path in data.glob(f"noise/[HL]-*_{name}-*")] + list(data.glob("unbroken/*"))
    strain.append(work / "glitches.hdf5")
    if not (factors := work / "factors.h5").exists():
        write_glitchy_strain(data, strain[-1])
        write_bank(data, work)
        run("injections", *strain, "--preset", "bbh", "--spacing", 8, "-o", work / "injections.hdf")
        run("factorize", work / "bank.hdf", "--psd", data / "psd/aLIGO_O4_high_asd.txt", "--f-low", 15, "-o", factors)
    common = "--factors", factors, "--model", Path(__file__).with_name("starting_model.toml")
    run(
        "search",
        *strain,
        *common,
        "--vetoes",
        work / "events.txt",
        "--injections",
        work / "injections.hdf",
        "-o",
        work / "search",
    )
    run("fit", work / "search", *common, "--source", SOURCE, "-o", work / "model.toml")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
