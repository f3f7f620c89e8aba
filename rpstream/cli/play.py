import logging
from pathlib import Path
from typing import Any

import click

from rpstream.cli import options, strain
from rpstream.cli.run import stop_on_signals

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

    archives = chosen.with_injections(DEFAULT_F_LOW)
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
    )
