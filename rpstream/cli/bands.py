"""A repeated `--factors`, which gives a network its early-warning bands."""

import logging
from typing import TYPE_CHECKING, Any

import click

from rpstream.cli import options

if TYPE_CHECKING:
    from rpstream.pipeline.settings import Settings

log = logging.getLogger(__name__)


def repeatable_factors(command: click.Command) -> click.Command:
    (option,) = (one for one in command.params if isinstance(one, click.Option) and one.name == "factors")
    option.multiple, option.help = True, f"{option.help} Repeat it for each early-warning cut-off."
    return command


def take_flags(values: dict[str, Any]) -> dict[str, tuple[str, Any]]:
    """As `take_setting_flags`. One --factors replaces the key `factors`, and several replace `early_warning` too."""
    values["factors"], *others = dict.fromkeys(values["factors"] or [None])
    return options.take_setting_flags(values) | {"early_warning": ("--factors", others or None)}


def without_bands(settings: "Settings", flags: dict[str, tuple[str, Any]], requirement: str) -> "Settings":
    """For one detector, which has no bands. The last of several --factors counts, as with any repeated flag."""
    if not settings.early_warning:
        return settings
    if not flags["early_warning"][1]:
        raise click.UsageError(f"Several sets of factors need {requirement}.")
    log.warning("only the last --factors is used, since several need %s", requirement)
    return settings.model_copy(update={"factors": settings.early_warning[-1], "early_warning": ()})
