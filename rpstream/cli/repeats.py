"""Click keeps only the last value of a flag that is given twice. Make sure that the user learns of it."""

import copy
from collections.abc import Iterator

import click


class Once(click.Option):
    """A flag that names data. Whoever gives two means both, so the second must not override the first."""


def overridden(command: click.Command, parent: click.Context, arguments: list[str]) -> Iterator[str]:
    """A warning for each value that a later one replaces. It parses as if every flag could be repeated."""
    single = [one for one in command.params if isinstance(one, click.Option) and not (one.multiple or one.count)]
    repeatable = copy.copy(command)
    repeatable.params = [copy.copy(one) for one in command.params]
    for original, one in zip(command.params, repeatable.params, strict=True):
        one.multiple = original.multiple or original in single
    # Any other fault is left for the real parser to report.
    context = click.Context(repeatable, parent, resilient_parsing=True)
    values, _, _ = repeatable.make_parser(context).parse_args(list(arguments))
    for option in single:
        if isinstance(given := values.get(option.name or ""), list):
            *earlier, last = (" ".join(one) if isinstance(one, tuple) else str(one) for one in given)
            if lost := " and ".join(value for value in earlier if value != last):
                said = f"{option.opts[-1]} is given more than once"
                if isinstance(option, Once):
                    raise click.UsageError(f"{said}, as {lost} and {last}, but it takes one value.")
                yield f"{said}: {last} is used, and not {lost}"
