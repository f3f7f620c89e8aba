"""Give BAYESTAR the coinc files of simulated three-detector signals, and see where the true positions fall.

python benchmarks/localization.py [SIGNALS [SEED]]
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch
from scipy import fft, stats
from testbed.simulated_network import F_LOW, PINNED, detectors, isotropic, replayed, small_factors

from rpstream.factors.model import Factors
from rpstream.injections.signals import Merger
from rpstream.messages import merger_ns
from rpstream.noise.conditioning import RATE

IFOS = ("H1", "L1", "V1")
LEAST_SNR = 12.0

# The command itself, with astropy kept from fetching its tables of leap seconds and the Earth's rotation.
_BAYESTAR = (
    "from astropy.utils import data, iers; data.conf.allow_internet = iers.conf.auto_download = False; "
    "iers.conf.auto_max_age = None; from ligo.skymap.tool.bayestar_localize_coincs import main; main()"
)


def loud_sources(factors: Factors, count: int, seed: int) -> list[Merger]:
    """Uniform in volume, as BAYESTAR assumes, and each with the masses of a template."""
    rng, bank, chosen = np.random.default_rng(seed), factors.bank, list[Merger]()
    while len(chosen) < count:
        row = rng.integers(len(bank))
        merger = isotropic(rng, len(chosen), bank.mass1[row], bank.mass2[row], 6000 * rng.uniform() ** (1 / 3))
        strains = np.array([merger.strain(ifo, RATE) for ifo in IFOS])
        frequencies = fft.rfftfreq(strains.shape[1], 1 / RATE)
        power = np.abs(fft.rfft(strains)) ** 2 / factors.psd.at(frequencies) * (frequencies >= F_LOW)
        chosen += [merger] if 4 * power.sum() / RATE / strains.shape[1] >= LEAST_SNR**2 else []
    return chosen


def localized(factors: Factors, mergers: list[Merger], seed: int, folder: Path) -> Iterator[tuple[dict, float, float]]:
    """Each signal's candidate, the credible level at its true position, and the 90% area in square degrees."""
    messages = replayed(factors, detectors(IFOS, mergers, seed), PINNED, folder)
    candidates = [message for message in messages if message["type"] == "candidate"]
    for merger in mergers:
        (candidate,) = (one for one in candidates if abs(merger_ns(one) - merger.time_ns) < 10**8)
        path = folder / f"{candidate['id']}.xml"
        options = ["--waveform", "IMRPhenomD", "--f-low", str(F_LOW), "-o", folder, "--loglevel", "error"]
        subprocess.run([sys.executable, "-c", _BAYESTAR, path, path, *options], check=True)
        sky_map = read_sky_map(folder / "0.fits", moc=True)
        match = crossmatch(sky_map, SkyCoord(merger.ra, merger.dec, unit="rad"), contours=[0.9])
        yield candidate, match.searched_prob, match.contour_areas[0]


if __name__ == "__main__":
    count, seed = int((sys.argv[1:] or [20])[0]), int((sys.argv[2:] or [0])[0])
    factors, levels = small_factors(20, 10, 20), []
    with tempfile.TemporaryDirectory() as folder:
        for candidate, level, area in localized(factors, loud_sources(factors, count, seed), seed, Path(folder)):
            levels.append(level)
            ifos = ",".join(candidate["ifos"])
            print(f"{ifos:8} SNR {candidate['snr']:4.1f}  90% in {area:5.0f} deg²  found at {level:.2f}", flush=True)
    inside = sum(level <= 0.9 for level in levels)
    print(f"{inside} of {count} in the 90% region; uniform levels: p = {stats.kstest(levels, 'uniform').pvalue:.2f}")
