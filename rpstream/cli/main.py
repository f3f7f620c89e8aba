"""The `rpstream` command. Command modules import their work lazily, so that `--help` is quick."""

import logging
import os
import sys
import traceback
from importlib import import_module

import click

from rpstream import logs
from rpstream.cli.repeats import overridden
from rpstream.errors import RpstreamError
from rpstream.memory import skip_last_collection

COMMANDS = (
    "demo",
    "bank",
    "factorize",
    "injections",
    "search",
    "replay",
    "rank",
    "fit",
    "run",
    "play",
    "subscribe",
    "watch",
    "alert",
    "lane",
    "report",
    "export",
    "study",
    "keys",
    "rewind",
)

_WARNINGS = "rpstream.warnings"  # They wait in the context until the log is set up.


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"rpstream.cli.{cmd_name}").command if cmd_name in COMMANDS else None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            ctx.meta[_WARNINGS] = list(overridden(command, ctx, rest))
        return name, command, rest


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="rpstream")
@click.option("--debug", is_flag=True, help="Log more, and show tracebacks.")
def rpstream(debug: bool) -> None:
    """Find merging neutron stars and black holes in detector strain as it arrives."""
    logs.configure(logs.Style(logging.DEBUG if debug else logging.INFO))
    for warning in click.get_current_context().meta.get(_WARNINGS, ()):
        logging.getLogger("rpstream").warning("%s", warning)


def main() -> None:
    # The work is shared among lanes and processes. BLAS threads would only spin, and make rounding vary.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    skip_last_collection()
    log = logging.getLogger("rpstream")
    try:
        rpstream.main(prog_name="rpstream", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", 130)
    except (RpstreamError, OSError, MemoryError) as error:
        if log.isEnabledFor(logging.DEBUG):
            traceback.print_exc()
        _fail("out of memory" if isinstance(error, MemoryError) else str(error), 1)


def _fail(message: str, status: int) -> None:
    printable = "".join(character if character.isprintable() else " " for character in message)
    if logs.style().as_json:
        logging.getLogger("rpstream").error("%s", printable)
    else:
        print(f"rpstream: error: {printable}", file=sys.stderr)
    sys.exit(status)
