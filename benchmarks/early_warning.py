"""One live network warns of a loud neutron-star merger at three cut-offs, and then finds it in full.

It runs `rpstream run` on simulated frames, and fails unless the candidates form one chain, each with an estimate,
whose warnings came before the merger and whose maps shrink. Times are in seconds of data, whatever the speed.
"""

import argparse
import signal
import subprocess
import sys
import tempfile
import threading
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
from testbed import harness

from rpstream import Subscriber
from rpstream.bank.templates import Bank
from rpstream.factors.factorize import factorize
from rpstream.factors.model import Recipe
from rpstream.injections.signals import Merger
from rpstream.io.banks.factor_file import write_factors
from rpstream.io.strain.injected import Injected
from rpstream.messages import merger_ns
from rpstream.noise.conditioning import RATE
from rpstream.noise.curves import design_curve

MASS = 1.4
CHIRP_SECONDS_FROM_25_HZ = 88
LEAD_IN, AFTER = 8, 10  # seconds of frames that are there at the start, and that follow the merger
PATIENCE = 120  # seconds, for the start and for the last estimate


def write_bands(folder: Path, options: argparse.Namespace) -> list[Path]:
    steps = np.arange(options.templates) - options.templates // 2
    bank, psd, paths = Bank.of(MASS + 2e-4 * steps, MASS).resolved(options.f_low), design_curve(harness.CURVE), []
    for recipe in *(Recipe(hertz, early_warning=True) for hertz in options.cut_offs), Recipe():
        paths.append(folder / f"{recipe.f_high:g}.h5")
        write_factors(paths[-1], bank, psd, recipe, factorize(bank, psd, recipe))
    return paths


def write_inputs(folder: Path, options: argparse.Namespace, merger_at: float) -> None:
    time_ns, seconds = harness.START * 10**9 + round(merger_at * 1e9), int(merger_at) + AFTER
    shape = {"inclination": 0.3, "f_lower": options.f_low - 2, "approximant": "TaylorF2"}
    merger = Merger(time_ns, MASS, MASS, options.distance, ra=0.9, dec=0.6, **shape)
    lines = [f'refresher.psd = "{harness.CURVE}"']
    for ifo in options.ifos:
        strain = Injected(harness.noise(seconds, RATE, ifo=ifo), [merger])
        harness.write_frames(folder / "frames", strain, 0, LEAD_IN)
        harness.write_frames(folder / "staged", strain, LEAD_IN, seconds)
        source = f'frames = "frames", pattern = "{ifo[0]}-*.gwf", channel = "{ifo}:GDS-CALIB_STRAIN", timeout = 3600'
        lines.append(f"detectors.{ifo}.source = {{ {source} }}")
    (folder / "pipeline.toml").write_text("\n".join(lines))


def release_frames(folder: Path, began: float, speed: float) -> None:
    for path in sorted((folder / "staged").iterdir(), key=lambda path: path.name.split("-")[2]):
        due = int(path.name.split("-")[2]) + 1 - harness.START - LEAD_IN
        time.sleep(max(0, began + due / speed - time.monotonic()))
        path.rename(folder / "frames" / path.name)


def run(folder: Path, factors: list[Path], speed: float, merger_at: float) -> tuple[list[dict], dict[str, dict]]:
    """The candidates, and the estimates by candidate. Each has `received`, in seconds after the merger."""
    flags = [flag for path in factors for flag in ("--factors", str(path))]
    command = [*harness.RPSTREAM, "run", "pipeline.toml", *flags, "--publish", harness.endpoint(folder)]
    candidates, estimates, began, deadline = [], {}, None, time.monotonic() + PATIENCE
    with (
        Subscriber(harness.endpoint(folder), ["status", "candidate", "estimate"]) as subscriber,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process,
    ):
        try:
            for message in harness.messages(process, subscriber):
                now = time.monotonic()
                received = LEAD_IN + (now - (began or now)) * speed - merger_at
                if message["type"] == "candidate":
                    candidates.append(message | {"received": received})
                elif message["type"] == "estimate":
                    estimates[message["candidate"]] = message | {"received": received}
                elif message["type"] == "status":
                    reached = message["stop_ns"] / 1e9 - harness.START
                    if not began and reached > LEAD_IN - 1:
                        began, deadline = now, now + merger_at / speed + PATIENCE
                        threading.Thread(target=release_frames, args=(folder, now, speed), daemon=True).start()
                    if now > deadline or (reached > merger_at + 2 and all_estimated(candidates, estimates)):
                        break
        finally:
            process.send_signal(signal.SIGTERM)
    return candidates, estimates


def all_estimated(candidates: list[dict], estimates: dict[str, dict]) -> bool:
    return bool(candidates) and all(one["id"] in estimates for one in chain_of(candidates))


def chain_of(candidates: list[dict]) -> list[dict]:
    """The chain that ends in the loudest candidate."""
    by_id, chain = {one["id"]: one for one in candidates}, sorted(candidates, key=lambda one: one["snr"])[-1:]
    while chain and chain[0]["replaces"]:
        chain.insert(0, by_id[chain[0]["replaces"]])
    return chain


def judge(candidates: list[dict], estimates: dict[str, dict], cut_offs: list[float], merger_at: float) -> bool:
    chain = chain_of(candidates)
    print("cut-off (Hz)  lead (s)  received (s)    SNR  predicted (s)  estimate (s)  90% area (deg²)")
    for one in chain:
        estimate = estimates.get(one["id"], dict.fromkeys(("received", "sky_area"), np.nan))
        error = merger_ns(one) / 1e9 - harness.START - merger_at
        print(
            f"{one['f_final']:12g}  {one['lead']:8.1f}  {one['received']:+12.1f}  {one['snr']:5.1f}  {error:+13.3f}  "
            f"{estimate['received']:+12.1f}  {estimate['sky_area']:15.1f}"
        )
    print(f"candidates outside the chain: {len(candidates) - len(chain)}")
    last_of_band = {one["f_final"]: one for one in chain}
    areas = [estimates[one["id"]]["sky_area"] for one in last_of_band.values() if one["id"] in estimates]
    checks = {
        "one chain through every band": list(last_of_band) == [*sorted(cut_offs), Recipe().f_high],
        "every warning before the merger": all(one["received"] < 0 for one in chain if one["lead"]),
        "an estimate for each": all_estimated(candidates, estimates),
        "shrinking maps": all(early > late for early, late in pairwise(areas)),
    }
    for name, passed in checks.items():
        print(f"{name}: {'yes' if passed else 'NO'}")
    return all(checks.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--cut-offs", type=float, nargs="+", default=[38, 49, 56], metavar="HZ", help="in Hz")
    parser.add_argument("--ifos", nargs="+", default=["H1", "L1", "V1"], help="all at LIGO's design sensitivity")
    parser.add_argument("--f-low", type=float, default=25, help="in Hz")
    parser.add_argument("--distance", type=float, default=40, help="in Mpc")
    parser.add_argument("--templates", type=int, default=101, help="around the signal's masses")
    parser.add_argument("--speed", type=float, default=1, help="of the frames, over real time")
    options = parser.parse_args()
    merger_at = LEAD_IN + round(CHIRP_SECONDS_FROM_25_HZ * (25 / options.f_low) ** (8 / 3)) + AFTER + 0.4
    print(harness.machine())
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(folder := Path(scratch), options, merger_at)
        candidates, estimates = run(folder, write_bands(folder, options), options.speed, merger_at)
    sys.exit(not judge(candidates, estimates, options.cut_offs, merger_at))


if __name__ == "__main__":
    main()
