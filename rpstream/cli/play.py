import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rpstream.cli import options, strain
from rpstream.cli.run import stop_on_signals
from rpstream.errors import InputError

if TYPE_CHECKING:
    from rpstream.io.strain.archive import Archive

log = logging.getLogger(__name__)


@click.command("play")
@strain.choice
@click.option("--frames", type=options.PATH, metavar="DIR", required=True, help="The directory to fill.")
@click.option(
    "--speed",
    type=options.Number(0, min_open=True),
    metavar="X",
    default=1,
    help="Times real time.  [default: 1]",
)
@click.option("--keep", type=click.IntRange(1), metavar="N", default=300, help="Frames left in DIR.  [default: 300]")
@click.option("--now", is_flag=True, help="Move the data in time, so that they start at the present.")
def command(frames: Path, speed: float, keep: int, now: bool, channel: str | None, **values: Any) -> None:
    """Play strain into a directory as 1 s low-latency frames.

    The channels are IFO:GDS-CALIB_STRAIN and IFO:GDS-CALIB_STATE_VECTOR. Try `rpstream run` on them.
    """
    stopping = stop_on_signals()
    chosen = strain.ChosenStrain.open(channel, **values)

    from rpstream.factors.model import DEFAULT_F_LOW
    from rpstream.pipeline.player import play

    archives = [_at_one_rate(one, chosen.start, chosen.stop) for one in chosen.with_injections(DEFAULT_F_LOW)]
    frames.mkdir(parents=True, exist_ok=True)
    log.info("writing %s into %s", ", ".join(f"{one.ifo}:GDS-CALIB_STRAIN" for one in archives), frames)
    play(
        archives,
        frames,
        start=chosen.start,
        stop=chosen.stop,
        speed=speed,
        keep=keep,
        now=now,
        stopping=stopping,
        injections=[signal.span for signal in chosen.signals(DEFAULT_F_LOW)],
    )


def _at_one_rate(archive: "Archive", start: int | None, stop: int | None) -> "Archive":
    from rpstream.elements.sources.archive import ArchiveSource
    from rpstream.io.strain.archive import single_rate_parts

    parts = single_rate_parts(archive)
    wanted = [part for part in parts if ArchiveSource(part, start, stop).spans()] or parts[:1]
    if len(wanted) > 1:
        rates = " and ".join(str(part.sample_rate) for part in wanted)
        raise InputError(f"{archive.ifo} strain: it is sampled at {rates} Hz; play one, with --start and --end")
    return wanted[0]
