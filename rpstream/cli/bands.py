"""A repeated `--factors`, which gives a network its early-warning bands."""

from typing import Any

import click

from rpstream.cli import options


def repeatable_factors(command: click.Command) -> click.Command:
    (option,) = (one for one in command.params if isinstance(one, click.Option) and one.name == "factors")
    option.multiple, option.help = True, f"{option.help} Repeat it for each early-warning cut-off."
    return command


def take_flags(values: dict[str, Any]) -> dict[str, tuple[str, Any]]:
    """As `take_setting_flags`. One --factors replaces the key `factors`, and several replace `early_warning` too."""
    values["factors"], *others = dict.fromkeys(values["factors"] or [None])
    return options.take_setting_flags(values) | {"early_warning": ("--factors", others or None)}
