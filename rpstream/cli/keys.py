from pathlib import Path

import click

from rpstream.cli import options


@click.command("keys")
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option("--client", metavar="NAME", default="client", show_default=True, help="Run again to add another.")
def command(folder: Path, client: str) -> None:
    """Make CURVE keys for sockets that leave this machine."""
    from rpstream.stream.security import SERVER, make_keys

    make_keys(folder, client)
    print(f"give the search --keys {folder / SERVER}, and the subscriber --keys {folder / client}")
