"""Make the pictures of an entry of the outbox."""

import subprocess
import sys
import tempfile
from threading import Event

from matplotlib.figure import Figure

from rpstream.alerts.outbox import CORNER_PLOT, ESTIMATED_MAP, ESTIMATED_PICTURE, SAMPLES, SKY_PICTURE, SNR_PLOT, Entry
from rpstream.errors import RpstreamError
from rpstream.io.atomic import atomic_path
from rpstream.io.results.estimate_files import draw_estimate
from rpstream.report.close_ups import snr_series
from rpstream.report.messages import Candidate


def make_snr_plot(entry: Entry) -> None:
    if not (entry.folder / SNR_PLOT).exists():
        figure = Figure((6.4, 3.6))
        figure.subplots_adjust(0.1, 0.14, 0.97, 0.9)
        snr_series(axes := figure.subplots(), Candidate(**entry.candidate))
        axes.set_title(entry.folder.name)
        if axes.lines:
            axes.legend(loc="upper right")
        with atomic_path(entry.folder / SNR_PLOT) as partial:
            figure.savefig(partial, format="png", dpi=100)


def make_estimate_pictures(entry: Entry) -> list[str]:
    """Returns the names of those that could be made."""
    samples, sky_map = (path if (path := entry.folder / name).exists() else None for name in (SAMPLES, ESTIMATED_MAP))
    drawn = zip((CORNER_PLOT, ESTIMATED_PICTURE), draw_estimate(samples, sky_map), strict=True)
    made = {name: picture for name, picture in drawn if picture}
    for name, picture in made.items():
        entry.write(name, picture)
    return list(made)


def make_sky_map(entry: Entry, abandoned: Event) -> bool:
    """Returns whether it was finished."""
    if (entry.folder / SKY_PICTURE).exists():
        return True
    command = [sys.executable, "-m", "rpstream.alerts.sky_map", str(entry.folder.resolve())]
    with (
        tempfile.TemporaryFile("w+", errors="replace") as output,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, stderr=output, process_group=0) as process,
    ):
        while process.poll() is None:
            if abandoned.wait(0.1):
                process.kill()
                return False
        if process.returncode:
            output.seek(0)
            raise RpstreamError((output.read().strip().splitlines() or [f"exit status {process.returncode}"])[-1])
    return True
