"""Make a candidate's BAYESTAR sky map and its picture. Run as a program, as it takes a core for many seconds."""

import os
import sys
import threading
from pathlib import Path

from rpstream.alerts.outbox import COINC, SKY_MAP, SKY_PICTURE, Entry
from rpstream.bank.templates import IN_PLANE_SPINS
from rpstream.io.atomic import atomic_path
from rpstream.io.results.estimate_files import draw_estimate


def localize(entry: Entry) -> None:
    from astropy.utils import data, iers

    data.conf.allow_internet = iers.conf.auto_download = False
    iers.conf.auto_max_age = None

    from ligo.skymap import bayestar, io
    from ligo.skymap.io import events

    candidate, coinc = entry.candidate, str(entry.folder / COINC)
    if not (entry.folder / SKY_MAP).exists():
        (event,) = events.open(coinc, coinc).values()
        # BAYESTAR's default waveform for black holes needs a data file that is not on PyPI.
        waveform = "TaylorF2threePointFivePN" if candidate["mass1"] + candidate["mass2"] < 4 else "IMRPhenomD"
        if any(candidate.get(name) for name in IN_PLANE_SPINS):
            waveform = "IMRPhenomXP"
        sky_map = bayestar.localize(event, waveform, f_low=candidate["f_lower"])
        sky_map.meta["objid"] = candidate["id"]
        with atomic_path(entry.folder / SKY_MAP) as partial, partial.open("wb") as file:
            io.write_sky_map(file, sky_map, moc=True)
    _, picture = draw_estimate(None, entry.folder / SKY_MAP)
    assert picture
    entry.write(SKY_PICTURE, picture)


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    os.nice(19)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    localize(Entry(Path(sys.argv[1])))
