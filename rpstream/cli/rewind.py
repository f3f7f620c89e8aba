from pathlib import Path

import click

from rpstream.cli import options


@click.command("rewind")
@click.argument("directory", metavar="DIR", type=options.PATH)
@click.option("--to", "time", metavar="TIME", required=True, help="GPS seconds, or UTC such as 2015-09-14T09:50:40.")
def command(directory: Path, time: str) -> None:
    """Move a stopped search's checkpoint back, so that its next run searches from there.

    DIR is the output directory of `rpstream run`. Its events and candidates are kept, and are not published again.
    """
    from rpstream.pipeline.rewind import rewind
    from rpstream.times import NS_PER_SECOND, parse_time

    second = parse_time(time, "--to") // NS_PER_SECOND
    for folder, reached_ns in rewind(directory, second * NS_PER_SECOND):
        if reached_ns is None:
            print(f"{folder}: left as it is, since it has not passed GPS {second}")
        else:
            print(f"{folder}: rewound from GPS {reached_ns // NS_PER_SECOND} to {second}")
