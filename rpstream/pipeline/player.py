"""Write strain into a directory the way a detector's low-latency frames arrive."""

import time
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from threading import Event

import numpy as np
from numpy.typing import NDArray

from rpstream.errors import InputError
from rpstream.io.frames.gwf import Series, write_frame_file
from rpstream.io.frames.quality import usual_state_rule
from rpstream.io.strain.archive import Archive
from rpstream.noise.conditioning import RATE
from rpstream.times import NS_PER_SECOND, gps_now

STATE_RATE = 16
OBSERVING = 0b101_1111_1111
"""Good strain, observing, and no hardware injection, for both LIGO and Virgo."""

_NO_CBC_INJECTION = 1 << 6
_READ_AHEAD = 16


def write_frame(directory: Path, ifo: str, second: int, strain: NDArray[np.float64], is_injected: bool = False) -> Path:
    """Samples that are not finite become zeros, with the state vector off."""
    good = np.isfinite(strain).reshape(STATE_RATE, -1).all(axis=1)
    rule = usual_state_rule(ifo)
    start_ns = second * NS_PER_SECOND
    strain = np.where(np.repeat(good, len(strain) // STATE_RATE), strain, 0)
    state = np.where(good, OBSERVING & ~_NO_CBC_INJECTION if is_injected else OBSERVING, 0).astype(np.uint32)
    channels = {
        f"{ifo}:GDS-CALIB_STRAIN": Series(start_ns, len(strain), strain),
        rule.channel if rule else f"{ifo}:GDS-CALIB_STATE_VECTOR": Series(start_ns, STATE_RATE, state),
    }
    path = directory / f"{ifo[0]}-{ifo}_llhoft-{second}-1.gwf"
    write_frame_file(path, channels)
    return path


def play(
    archives: Sequence[Archive],
    directory: Path,
    *,
    start: int | None,
    stop: int | None,
    speed: float,
    keep: int,
    now: bool,
    stopping: Event,
    injections: Sequence[tuple[int, int]] = (),
) -> None:
    """Each frame appears when its last sample would have been taken. Only frames written here are removed.

    In the spans of `injections`, which are GPS seconds, the state vector shows a hardware injection.
    """
    injected = {second for span in injections for second in range(*span)}
    first = min(one.segments[0][0] // one.sample_rate for one in archives)
    first = first if start is None else max(first, start // RATE)
    last = max(-(-one.segments[-1][1] // one.sample_rate) for one in archives)
    last = last if stop is None else min(last, stop // RATE)
    if first >= last:
        raise InputError("there are no data between --start and --end")
    shift = gps_now() - first if now else 0
    began = time.monotonic()
    written: deque[Path] = deque()
    for second, *strains in zip(range(first, last), *(_seconds(one, first, last) for one in archives), strict=True):
        if stopping.wait(began + (second + 1 - first) / speed - time.monotonic()):
            return
        for archive, strain in zip(archives, strains, strict=True):
            written.append(write_frame(directory, archive.ifo, second + shift, strain, second in injected))
        while len(written) > keep * len(archives):
            written.popleft().unlink(missing_ok=True)


def _seconds(archive: Archive, first: int, last: int) -> Iterator[NDArray[np.float64]]:
    rate = archive.sample_rate
    for second in range(first, last, _READ_AHEAD):
        yield from archive.read(second * rate, min(second + _READ_AHEAD, last) * rate).reshape(-1, rate)
