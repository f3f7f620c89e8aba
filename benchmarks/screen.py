"""What the scouts miss in real noise: python benchmarks/screen.py FACTORS.h5 STRAIN...

Each file is searched twice with the same PSD and gates: through scouts, and with every row of B for every template.
A few runs of groups from across the bank stand for all of it. Every INJECTION_SPACING seconds, one of their templates
is added to the noise. Peaks are counted apart if they lie in a second that has one of SNR 7 or more, and if they are
an injection's own: at its time and in its template.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from testbed.reference import chirp_like
from testbed.screen_check import SAME_PEAK_NS, twins, without_scouts

from rpstream.factors.model import Factors
from rpstream.io.banks.factor_file import read_factors
from rpstream.io.strain import open_strain
from rpstream.io.strain.injected import Injected
from rpstream.model import default_model
from rpstream.noise.conditioning import RATE
from rpstream.noise.psd import Psd
from rpstream.pipeline.archive.filtering import Job, filter_job
from rpstream.pipeline.settings import Settings
from rpstream.ranking.ranked_bank import RankedBank

INJECTION_SPACING, INJECTED_SNRS = 30, (7, 20)
CLEAR, LOUD = 0.2, 7


def part_of(factors: Factors, runs: int, length: int, shift: float) -> Factors:
    """So many runs of so many neighbouring groups, as factors of their own. `shift` is from 0 to 1."""
    firsts = ((np.arange(runs) + shift) / runs * (len(factors.groups) - length)).astype(int)
    groups = [factors.groups[number] for number in np.unique(firsts[:, None] + np.arange(length))]
    rows = np.sort(np.concatenate([group.template_ids for group in groups]))
    renumbered = [replace(one, template_ids=np.searchsorted(rows, one.template_ids).astype(np.int32)) for one in groups]
    return replace(factors, bank=factors.bank[rows], groups=renumbered)


def compare(path: Path, factors: Factors, threshold: float, rng: np.random.Generator) -> np.ndarray:
    """(SNR, the scouts' SNR or NaN, whether it is in a loud second, whether it is an injection's own; peak)."""
    (noise,) = open_strain([str(path)])[:1]
    start, stop = (edge * RATE // noise.sample_rate for edge in (noise.segments[0][0], noise.segments[-1][1]))
    keys = {"snr_threshold": threshold, "flood_budget": np.inf, "max_trigger_rate": 1e7}
    settings, bank = Settings.model_validate({"reconstructor": keys}), RankedBank(factors, default_model())
    quiet = Settings.model_validate({"reconstructor": {"snr_threshold": 100}})
    one_group = RankedBank(part_of(factors, 1, 1, 0), default_model())
    spectrum = filter_job(one_group, quiet, Job(noise, start, stop)).epochs[0].spectrum
    psd = Psd(spectrum["frequencies"], spectrum["values"])
    times = np.arange(start / RATE + INJECTION_SPACING, stop / RATE - 1, INJECTION_SPACING + rng.random())
    injected = [
        (int(rng.integers(len(factors.bank))), round(time * 1e9), rng.uniform(*INJECTED_SNRS)) for time in times
    ]
    chirps = [chirp_like(factors.bank, *one, psd) for one in injected]
    job = Job(Injected(noise, chirps), start, stop, noise=noise, stride=1)
    scouted = filter_job(bank, settings, job).triggers
    with without_scouts():
        direct = filter_job(bank, settings, job).triggers
    rows, seconds = twins(direct, scouted), direct["time_ns"] // 10**9
    in_loud_second = np.isin(seconds, seconds[direct["snr"] >= LOUD])
    is_own = np.zeros(len(rows), bool)
    for row, time_ns, _ in injected:
        is_own |= (direct["template_id"] == row) & (np.abs(direct["time_ns"] - time_ns) < SAME_PEAK_NS)
    return np.array([direct["snr"], np.where(rows >= 0, scouted["snr"][rows], np.nan), in_loud_second, is_own])


def summary(peaks: np.ndarray, threshold: float) -> str:
    snr, found, is_beside, is_own = peaks
    is_clear = snr >= threshold + CLEAR
    parts = {
        "all": snr > 0,
        f"over {threshold + CLEAR:g} in quiet seconds": is_clear & (is_beside == 0),
        "in loud seconds": is_clear & (is_beside == 1),
        f"over {LOUD}": snr >= LOUD,
        "injections": is_own == 1,
    }
    counts = (f"{name} {np.sum(np.isfinite(found[rows]))} of {rows.sum()}" for name, rows in parts.items())
    ratios = found[is_clear] / snr[is_clear]
    return f"{'; '.join(counts)}; SNR ratio {np.nanmean(ratios):.4f} ± {np.nanstd(ratios):.4f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("factors", type=Path)
    parser.add_argument("strain", type=Path, nargs="+")
    parser.add_argument("--snr-threshold", type=float, default=5.5)
    parser.add_argument("--runs", type=int, default=3, help="of groups, for each file")
    parser.add_argument("--groups", type=int, default=5, help="in a run")
    options = parser.parse_args()
    whole, rng, results = read_factors(options.factors), np.random.default_rng(0), []
    for path in options.strain:
        factors = part_of(whole, options.runs, options.groups, rng.random())
        results.append(compare(path, factors, options.snr_threshold, rng))
        print(f"{path.name}: {summary(results[-1], options.snr_threshold)}", flush=True)
    print(f"together: {summary(np.hstack(results), options.snr_threshold)}")


if __name__ == "__main__":
    main()
