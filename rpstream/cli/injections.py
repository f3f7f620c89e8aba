import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from rpstream.bank.space import Space
from rpstream.cli import options
from rpstream.errors import InputError
from rpstream.times import NS_PER_SECOND, parse_time

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from rpstream.injections.population import Distances

log = logging.getLogger(__name__)


class _Preset(NamedTuple):
    space: Space
    spacing: float  # seconds
    farthest: float  # Mpc, beyond the reach of Advanced LIGO's design


_PRESETS = {
    "bns": _Preset(Space((1, 2.5), (1, 2.5), 0.05), 100, 1000),
    "nsbh": _Preset(Space((3, 20), (1, 2.5), 0.9, 0.05), 60, 2500),
    "bbh": _Preset(Space((5, 50), (5, 50), 0.9), 30, 15_000),
}
_FARTHEST_CHIRP_DISTANCE = 600.0  # Mpc
_NEAREST_SHARE = 0.02  # Of the farthest. Nearer signals would be loud enough to be gated, and stand for no volume.
_HOLLOW_SHARE = 0.15


@click.command("injections")
@click.argument("strain", nargs=-1)
@click.option("--channel", metavar="NAME", help="Strain channel or detector, where the files hold several.")
@click.option("--start", metavar="TIME", help="Begin here: GPS seconds, or UTC such as 2015-09-14T09:50:40.")
@click.option("--end", metavar="TIME", help="Stop here.")
@click.option("--preset", type=click.Choice(list(_PRESETS)), help="A usual population, which the flags override.")
@click.option("--mass1", type=(float, float), metavar="LO HI", help="Solar masses, source frame.")
@click.option("--mass2", type=(float, float), metavar="LO HI", help="The other body's.")
@click.option("--detector-frame", is_flag=True, help="Take the masses as already redshifted.")
@click.option("--log-masses", is_flag=True, help="Draw uniformly in the logarithm of each mass.")
@click.option("--spin", type=float, metavar="MAX", help="Largest spin.  [default: 0]")
@click.option("--ns-spin", type=float, metavar="MAX", help="The same, up to 3 solar masses.  [default: --spin]")
@click.option("--precessing", is_flag=True, default=None, help="Spins in any direction, not only along the orbit's.")
@click.option("--higher-modes", is_flag=True, default=None, help="With the modes beyond the dominant one.")
@click.option(
    "--uniform-in",
    type=click.Choice(["chirp-distance", "volume-time", "distance"]),
    default="chirp-distance",
    show_default=True,
    help="How distances are drawn. The weights undo the choice.",
)
@click.option(
    "--distance", type=(float, float), metavar="LO HI", help="Mpc; of chirp distance, if the draw is uniform in that."
)
@click.option(
    "--spacing", type=options.Number(1, 1e8), metavar="S", help="Mean seconds between mergers.  [default: 30 to 100]"
)
@click.option("--approximant", metavar="NAME", help="Waveform.  [default: IMRPhenomD, or IMRPhenomXP, XHM or XPHM]")
@click.option("--f-low", type=options.Number(5, 200), metavar="HZ", help="Start each waveform here.  [default: 20]")
@options.seed
@click.option("-o", "--output", type=options.PATH, metavar="FILE.hdf", required=True, help="In PyCBC's format.")
def command(
    strain: tuple[str, ...],
    channel: str | None,
    start: str | None,
    end: str | None,
    preset: str | None,
    detector_frame: bool,
    log_masses: bool,
    uniform_in: "Distances",
    distance: tuple[float, float] | None,
    spacing: float | None,
    approximant: str | None,
    seed: int,
    output: Path,
    **flags: Any,
) -> None:
    """Draw a population of mergers, for --injections.

    They are spread over the time that STRAIN has data, or from --start to --end.
    """
    limits = {name: value for name, value in flags.items() if value is not None}
    if not (preset or {"mass1", "mass2"} <= limits.keys()):
        raise click.UsageError("Give --preset, or --mass1 and --mass2.")
    if not (strain or (start and end)):
        raise click.UsageError("Give strain files, or --start and --end.")
    if output.suffix not in (".hdf", ".h5", ".hdf5"):
        raise click.UsageError("PyCBC knows the format by the name, so --output must end in .hdf, .h5 or .hdf5.")

    import numpy as np

    from rpstream.injections.population import Population, draw, spaced_times
    from rpstream.io.atomic import require_distinct, require_writable
    from rpstream.io.injection_writer import write_injections

    require_writable(output)
    require_distinct(output, strain)
    space = replace(_PRESETS[preset].space, **limits) if preset else Space(**limits)
    usual = _PRESETS[preset or _likest(space)]
    if distance is None:
        farthest = _FARTHEST_CHIRP_DISTANCE if uniform_in == "chirp-distance" else usual.farthest
        distance = _NEAREST_SHARE * farthest * (uniform_in != "volume-time"), farthest
    population = Population(space, uniform_in, distance, log_masses, detector_frame)
    rng = np.random.default_rng(seed)
    times = spaced_times(_spans(strain, channel, start, end), spacing or usual.spacing, rng)
    columns, model = draw(population, times, rng), approximant or space.generic_model or "IMRPhenomD"
    _require_waveform(columns, model, space.f_low)
    shared = {"approximant": model, "f_lower": space.f_low, "f_ref": space.f_low}
    frame = "detector" if detector_frame else "source"
    description = f"{space}; {frame} frame; uniform in {uniform_in} from {distance[0]:g} to {distance[1]:g} Mpc"
    write_injections(output, columns, shared, {"population": description, "log_masses": log_masses, "seed": seed})
    if distance[0] > _HOLLOW_SHARE * distance[1]:
        log.warning("the volume nearer than %g Mpc will be missing from the volume-time", distance[0])
    print(f"{output}: {len(times):,} injections of {description}")
    print(f"a bank must cover redshifted masses of {_extent(columns['mass1'])} and {_extent(columns['mass2'])}")


def _likest(space: Space) -> str:
    """The preset whose spacing and distances suit these masses."""
    from rpstream.bank.templates import HEAVIEST_NEUTRON_STAR

    return ("bbh", "nsbh", "bns")[sum(high <= HEAVIEST_NEUTRON_STAR for _, high in (space.mass1, space.mass2))]


def _spans(strain: Sequence[str], channel: str | None, start: str | None, end: str | None) -> list[tuple[float, float]]:
    """GPS seconds in which any detector has data."""
    from igwn_segments import segment, segmentlist

    from rpstream.io.strain import open_strain
    from rpstream.io.strain.archive import single_rate_parts

    first = parse_time(start, "--start") / NS_PER_SECOND if start else 0
    last = parse_time(end, "--end") / NS_PER_SECOND if end else float("inf")
    if last <= first:
        raise InputError(f"--end {end}: it is not after --start")
    spans = segmentlist([segment(first, last)])
    if strain:
        parts = [part for archive in open_strain(strain, channel) for part in single_rate_parts(archive)]
        stored = (segment(a / part.sample_rate, b / part.sample_rate) for part in parts for a, b in part.segments)
        spans &= segmentlist(stored).coalesce()
    if not spans:
        raise InputError(f"{strain[0]}: there is no strain between --start and --end")
    return list(spans)


def _require_waveform(columns: "dict[str, NDArray]", model: str, f_low: float) -> None:
    """Make the heaviest, which is the quickest and the likeliest to fail, so that a search does not fail hours in."""
    from rpstream.injections.signals import SPINS, Merger
    from rpstream.noise.conditioning import RATE

    row = (columns["mass1"] + columns["mass2"]).argmax()
    numbers = {name: float(columns[name][row]) for name in ("mass1", "mass2", "distance", "ra", "dec", "inclination")}
    spins = tuple(float(columns[name][row]) if name in columns else 0.0 for name in SPINS)
    time_ns = int(columns["tc"][row]) * NS_PER_SECOND
    given: dict[str, Any] = numbers | {"f_lower": f_low, "f_ref": f_low, "approximant": model, "spins": spins}
    Merger(time_ns, origin="the heaviest injection", **given).strain("H1", RATE)


def _extent(masses: "NDArray") -> str:
    return f"{masses.min():.3g} to {masses.max():.3g}"
