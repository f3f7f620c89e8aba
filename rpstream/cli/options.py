"""Options that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)
DESIGN_CURVE = "aLIGOZeroDetHighPower"


class Number(click.FloatRange):
    """Unlike its parent, it refuses NaN."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


def together(*options: Callable) -> Callable:
    def apply(function: Callable) -> Callable:
        for option in reversed(options):
            function = option(function)
        return function

    return apply


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
log_json = click.option("--log-json", is_flag=True, help="Write the log, on standard error, as one JSON object a line.")
seed = click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), metavar="N", default=0, help="Seed of the random numbers."
)
f_low = click.option("--f-low", type=Number(5, 200), metavar="HZ", help="Start no template below this.  [default: 20]")
approximant = click.option(
    "--approximant",
    metavar="NAME",
    help="Waveform of every template.  [default: the bank's; else TaylorF2 for neutron stars, or IMRPhenomD]",
)
max_far = click.option(
    "--max-far",
    type=Number(0, 1, min_open=True),
    metavar="HZ",
    help="Highest false-alarm rate of a candidate.  [default: 0.001]",
)
workers = click.option("--workers", type=click.IntRange(1, 1024), metavar="N", help="Processes.  [default: one a core]")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, not on local cores.")
security = together(
    click.option("--keys", type=PATH, metavar="DIR", help="Folder of CURVE keys, from `rpstream keys`."),
    click.option("--allow-insecure", is_flag=True, default=None, help="Allow leaving this machine without keys."),
)
model = click.option(
    "--model", type=PATH, metavar="MODEL.toml", help="From `rpstream fit`.  [default: the shipped one]"
)
search = together(
    click.option("--factors", type=PATH, metavar="FACTORS.h5", help="From `rpstream factorize`."),
    model,
    click.option("--psd", metavar="NAME_OR_FILE", help="Start with this PSD instead of measuring one."),
    click.option("--stride", type=float, metavar="S", help="Seconds searched at a time, 0.25 to 8.  [default: 1]"),
    click.option("--lanes", type=int, metavar="N", help="Shares of the bank searched side by side.  [default: 1]"),
    click.option(
        "--projector",
        metavar="KIND",
        help="tiles, or at a cost in SNR gaussian, rademacher or sparse.  [default: tiles]",
    ),
    click.option(
        "--dimension", type=int, metavar="K", help="Of those three.  [default: the Johnson-Lindenstrauss bound at 0.1]"
    ),
    click.option("--snr-threshold", type=float, metavar="X", help="Least SNR of a trigger.  [default: 4.5]"),
    click.option("--event-threshold", type=float, metavar="X", help="Least ranking SNR of an event.  [default: 6.5]"),
    click.option("--background", type=PATH, metavar="PATH", help="Start a network from an earlier run's background."),
    click.option("--publish", metavar="ENDPOINT", help="Such as tcp://127.0.0.1:5555."),
    click.option("--wait-for-subscribers", type=int, metavar="N", help="Start only once N have subscribed."),
    security,
)

_SETTING_KEYS = (
    "factors",
    "model",
    "stride",
    "lanes",
    "source.frames",
    "source.channel",
    "refresher.psd",
    "projector.kind",
    "projector.dimension",
    "reconstructor.snr_threshold",
    "emitter.event_threshold",
    "output.publish",
    "output.wait_for_subscribers",
    "output.keys",
    "output.allow_insecure",
    "output.metrics",
    "coincidence.max_far",
    "coincidence.background",
)


def take_setting_flags(values: dict[str, Any]) -> dict[str, tuple[str, Any]]:
    """Remove the values that override pipeline keys, and return them as `load_pipeline` takes them."""
    names = {key: key.rpartition(".")[2] for key in _SETTING_KEYS} | {"projector.kind": "projector"}
    return {key: ("--" + name.replace("_", "-"), values.pop(name, None)) for key, name in names.items()}
